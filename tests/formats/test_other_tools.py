"""Plants from python-control, SciPy and PETSc, and controllers for them and for MATLAB."""

import warnings

import control
import numpy as np
import pytest
from conftest import require
from running import on_ranks
from scipy import io, signal, sparse
from support import laplacian, laplacian_eigenvalues, lsopt, lsopt_json, random_plant

from lsopt import Controller, InputError, Performance, Plant, evaluate, export, spectrum, stabilize
from lsopt.eigen.group import Group
from lsopt.eigen.loading import has_slepc, open_backend

PENDULUM = control.ss([[0, 1], [2, -1]], [[0], [1]], [[1, 0]], [[0.1]])


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize(
    "plant", [PENDULUM, control.tf(PENDULUM), PENDULUM.sample(0.1)], ids=["ss", "tf", "dt"]
)
def test_the_controller_closes_a_stable_loop_in_python_control(plant, order):
    result = stabilize(plant, order=order, starts=2, max_gain=20)
    controller = result.controller.to_control()
    poles = control.feedback(plant, controller).poles()
    assert controller.dt == plant.dt
    if plant.dt:
        assert np.abs(poles).max() == pytest.approx(result.radius, abs=1e-3) and np.abs(poles).max() < 1
    else:
        assert poles.real.max() == pytest.approx(result.abscissa, rel=1e-3) and poles.real.max() < 0
    positive = control.feedback(plant, result.controller.to_control(sign=1), sign=1)
    assert np.poly(positive.poles()) == pytest.approx(np.poly(poles))
    assert (Controller.from_control(controller).gain == result.controller.gain).all()


def test_a_controller_of_python_control_must_state_its_sign():
    lead = control.tf([30, 60], [1, 9])
    with pytest.raises(InputError, match="from_control"):
        spectrum(PENDULUM, controller=lead)
    found = spectrum(PENDULUM, controller=Controller.from_control(lead))
    assert found.abscissa == pytest.approx(control.feedback(PENDULUM, lead).poles().real.max())
    assert spectrum([PENDULUM, signal.lti([1], [1, -3])], controller=[[0]]).abscissa == pytest.approx(3)
    with pytest.raises(InputError, match="no state-space form"):
        spectrum(control.tf([1, 0, 0], [1, 1]))


def test_a_generalized_plant_keeps_its_channels():
    plant = random_plant(0, 4, 3, 4)
    whole = control.ss(plant.A - 4 * np.eye(4), plant.B, plant.C, np.arange(12).reshape(4, 3) / 20)
    gain = np.array([[0.1, -0.2]])
    found = evaluate(Plant.from_control(whole, controls=1, measurements=2), controller=gain)
    assert found.value == pytest.approx(control.linfnorm(whole.lft(control.ss([], [], [], gain), 1, 2))[0])


@pytest.mark.parametrize(("n", "mass"), [(3, 1.0), (400, 1e-9), (400, 1e6)])
def test_a_second_order_model(n, mass):
    K, unit = -laplacian(n) * mass, sparse.eye_array(n) * mass
    plant = Plant.second_order(
        unit, 0.1 * unit + 0.01 * K, K, np.ones(n), position=np.ones(n), velocity=np.eye(2, n)
    )
    square = -laplacian_eigenvalues(n)[0]
    found = spectrum(plant, count=2)
    assert found.stable and found.eigenvalues == pytest.approx(np.roots([1, 0.1 + 0.01 * square, square]))
    if n == 3:
        q = np.linalg.solve(-4 * np.eye(3) + 2j * (0.1 * np.eye(3) + 0.01 * K) + K, np.ones(3))
        assert plant.to_control()(2j).ravel() == pytest.approx([q.sum(), *(2j * q[:2])])


def test_a_bare_matrix_has_a_spectrum():
    assert spectrum(laplacian(20)).abscissa == pytest.approx(laplacian_eigenvalues(20)[0])
    assert spectrum(np.diag([1, 2])).abscissa == 2


@pytest.mark.backend
@pytest.mark.parametrize("kind", ["aij", "sbaij", "dense"])
def test_petsc_matrices(kind):
    require(has_slepc(), "SLEPc")
    open_backend("slepc", Group())
    from petsc4py import PETSc

    A = laplacian(6)
    given = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data), comm=PETSc.COMM_SELF)
    given.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    given = given.convert(kind)
    plant = Plant(given, given, given)
    assert (plant.A.toarray() == A.toarray()).all() and (A.toarray() == plant.B).all()
    assert given.getType().endswith(kind)
    with pytest.raises(InputError, match="assembled"):
        Plant(PETSc.Mat())


@pytest.mark.mpi
def test_a_distributed_petsc_matrix(tmp_path):
    program = """
from petsc4py import PETSc
import lsopt
A = PETSc.Mat().createAIJ((7, 7), nnz=2)
for i in range(*A.getOwnershipRange()):
    A[i, i], A[i, (i + 1) % 7] = i + 1.0, 0.5
A.assemble()
rows = lsopt.Plant(A).A.toarray().tolist()
if A.comm.rank == 1:
    print(rows)
"""
    assert (
        on_ranks(2, program, tmp_path) == (np.diag(np.arange(1.0, 8)) + np.roll(np.eye(7), 1, 1) / 2).tolist()
    )


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize(("name", "load"), [("k.mat", io.loadmat), ("k.npz", np.load)])
def test_an_exported_controller_keeps_every_bit(tmp_path, order, name, load):
    controller = Controller.from_gain(np.random.default_rng(0).standard_normal((2 + order, 3 + order)), order)
    export(controller, tmp_path / name)
    assert all((load(tmp_path / name)[key] == getattr(controller, key)).all() for key in "ABCD")
    plant = random_plant(0, 4, 2, 3)
    assert (
        spectrum(plant, controller=tmp_path / name).abscissa
        == spectrum(plant, controller=controller).abscissa
    )


def test_the_export_command_overwrites_only_if_asked(tmp_path):
    result = stabilize(PENDULUM, starts=1, out=tmp_path / "run")
    assert lsopt_json("export", "run", "k.mat", cwd=tmp_path)["file"] == "k.mat"
    assert io.loadmat(tmp_path / "k.mat")["K"] == result.controller.D
    for arguments, code in ((["k.mat"], 2), (["k.mat", "--overwrite"], 0), (["k.csv"], 2), (["no/k.mat"], 2)):
        assert lsopt("export", "run", *arguments, cwd=tmp_path).returncode == code


def test_exporting_a_design_that_failed_warns(tmp_path):
    result = stabilize(Plant([[1]], [[1]], [[1]]), max_gain=0.5, starts=1, out=tmp_path / "run")
    for design in (result, result.run):
        with pytest.warns(UserWarning, match="not shown to stabilize"):
            export(design, tmp_path / "k.mat", overwrite=True)


def test_a_dynamic_controller_must_share_the_plants_kind_of_time(tmp_path):
    sampled, lead = PENDULUM.sample(0.1), control.tf([30, 60], [1, 9])
    continuous, discrete = (
        stabilize(plant, order=1, starts=1, max_evaluations=5, out=tmp_path / name)
        for name, plant in (("c", PENDULUM), ("d", sampled))
    )
    for plant, design, system in ((sampled, continuous, lead), (PENDULUM, discrete, lead.sample(0.1))):
        for controller in (design, design.run, Controller.from_control(system)):
            with pytest.raises(InputError, match="the controller is for"):
                spectrum(plant, controller=controller)
    with pytest.warns(UserWarning, match="dt = 0.1"):
        spectrum(PENDULUM.sample(0.2), controller=discrete)


@pytest.mark.parametrize("gain", [control.tf(5, 1), signal.lti([5], [1]), signal.ZerosPolesGain([], [], 5)])
def test_a_static_gain_has_no_state(gain):
    assert spectrum(PENDULUM, controller=Controller.from_control(gain)).stable
    with pytest.raises(InputError, match="static gain"):
        spectrum(gain)


def test_a_cancelled_unstable_pole_is_kept_or_named():
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert spectrum(control.tf([1], np.poly([1, 1, 1, 0]))).stable is False and not caught
        assert spectrum(control.tf([1, -1], [1, 0, -1])).stable is False or "cancels" in str(
            caught[0].message
        )


def test_slips_with_objects_are_explained():
    unit = np.eye(2)
    assert spectrum(Plant.second_order(unit, 0, unit, [1, 0])).abscissa == pytest.approx(0)
    for slip, message in (
        (lambda: Plant(PENDULUM), "from_control"),
        (lambda: spectrum((unit, unit, unit)), r"Plant\(A, B"),
        (lambda: Plant(unit, performance=(unit, unit)), "Performance"),
        (lambda: Plant.from_control(PENDULUM, controls=1, measurements=1), "second input"),
    ):
        with pytest.raises(InputError, match=message):
            slip()
    with pytest.raises(TypeError, match="'C'"):
        Plant.second_order(unit, 0, unit, unit, C=unit)


def test_a_flat_b1_is_a_column():
    plant = Plant(-np.eye(2), performance=Performance([3, 4], np.eye(2)))
    assert evaluate(plant).value == pytest.approx(5)


def test_a_stray_number_is_not_taken_for_the_plant_in_silence(tmp_path):
    io.savemat(tmp_path / "p.mat", {"a": -1.0, "Ap": np.eye(3)})
    with pytest.warns(UserWarning, match="the number a is taken"):
        assert spectrum(tmp_path / "p.mat").abscissa == -1
