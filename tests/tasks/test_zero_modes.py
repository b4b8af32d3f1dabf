"""Modes at zero by design, against dense spectra, transfer functions and the characteristic matrix."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.io import loadmat
from scipy.special import lambertw
from support import closed_loop_eigenvalues, full, lsopt_json, winding_count

from lsopt import (
    Actuators,
    Controller,
    Delay,
    InputError,
    Performance,
    Plant,
    Problem,
    Spec,
    evaluate,
    report,
    resume,
    solve,
    spectrum,
    stabilize,
)
from lsopt.eigen import quotient
from lsopt.eigen.balance import rescaled
from lsopt.eigen.bordered import bordering
from lsopt.eigen.group import Group
from lsopt.eigen.scipy_backend import ScipyBackend
from lsopt.eigen.second_order import kinematics_of
from lsopt.eigen.zero_modes import deflated, multiplicity

WEIGHTS = np.random.default_rng(0).uniform(size=(4, 4))
DEGREES = np.diag(WEIGHTS.sum(axis=1))
PUSH, GAP = np.eye(4, 1), np.array([[1.0, -1, 0, 0]])
NETWORK = Plant(WEIGHTS - DEGREES, PUSH, GAP)
DELAYED = {
    "term by term": Plant(0 * WEIGHTS, PUSH, GAP, delays=[Delay(0.3, A=WEIGHTS - DEGREES)]),
    "in the sum": Plant(-DEGREES, PUSH, GAP, delays=[Delay(0.3, A=WEIGHTS)]),
    "uncontrollable": Plant(-DEGREES, GAP.T, PUSH.T, delays=[Delay(0.3, A=WEIGHTS.T)], input_delay=0.1),
}


def others(plant, controller, count):
    """The closed loop's eigenvalues but for those nearest to zero, or to 1."""
    values = closed_loop_eigenvalues(plant, controller)
    return values[np.argsort(np.abs(values - bool(plant.dt)))[count:]]


def free_beam(elements, inputs="moments", outputs="moments", damping=1e-4):
    """Euler and Bernoulli's, of length one. Its signals are a pair of moments, or forces at both ends."""
    h, n = 1 / elements, 2 * elements + 2
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * h / 420
    nodes = 2 * np.arange(elements)[:, None] + np.arange(4)
    places = np.repeat(nodes, 4, axis=1).ravel(), np.tile(nodes, 4).ravel()
    K, M = (sparse.csr_array((np.tile((own * units).ravel(), elements), places)) for own in (k, m))
    signals = {"moments": np.zeros((n, 1)), "forces": np.zeros((n, 2))}
    signals["moments"][[2 * (elements // 5) + 1, 2 * (elements // 2) + 1], 0] = 1, -1
    signals["forces"][[0, -2], [0, 1]] = 1
    return Plant.second_order(M, damping * K, K, signals[inputs], velocity=signals[outputs].T)


def in_other_units(plant, seed):
    left, right = 10 ** np.random.default_rng(seed).uniform(-6, 6, (2, plant.states))
    return rescaled(plant, 1 / right if plant.E is None else left, right)


def transfer(plant, s):
    E = np.eye(plant.states) if plant.E is None else full(plant.E)
    return plant.C @ np.linalg.solve(s * E - full(plant.A), plant.B)


@pytest.mark.parametrize("fill", [np.inf, -1])
@pytest.mark.parametrize("seed", range(4))
def test_blocks_of_both_kinds_in_any_coordinates(seed, fill, monkeypatch):
    """Blocks of two and of one are unobservable, one of two is uncontrollable, and a state is algebraic."""
    monkeypatch.setattr(quotient, "NEGLIGIBLE_FILL", fill)
    monkeypatch.setattr(quotient, "FILL", -1)
    random = np.random.default_rng(seed)
    A, B, C = (random.normal(size=shape) for shape in ((9, 9), (9, 2), (2, 9)))
    A[:, :3], C[:, :3], A[7:], B[7:] = 0, 0, 0, 0
    A[0, 1] = A[7, 8] = 1
    E = np.diag(1.0 * (np.arange(9) != 4))
    P, Q = (linalg.qr(random.normal(size=(9, 9)))[0] if seed % 2 else np.eye(9) for _ in range(2))
    plant = Plant(P @ A @ Q, P @ B, C @ Q, E=P @ E @ Q)
    rest, count = deflated(in_other_units(plant, seed))
    assert count == multiplicity(plant, random.normal(size=(3, 3))) == 5
    assert transfer(rest, 1 + 2j) == pytest.approx(transfer(plant, 1 + 2j), rel=1e-7)
    assert multiplicity(rest, np.zeros((2, 2))) == 0


@pytest.mark.parametrize(
    ("inputs", "outputs", "fixed"),
    [("forces", "moments", 4), ("moments", "forces", 4), ("forces", "forces", 2)],
)
def test_a_beam_stays_a_structure(inputs, outputs, fixed):
    beam = free_beam(60, inputs, outputs)
    rest, count = deflated(beam)
    assert count == deflated(in_other_units(beam, 0)).found == fixed
    assert transfer(rest, 30j) == pytest.approx(transfer(beam, 30j), rel=1e-6)
    assert 2 * kinematics_of(rest.A, rest.E).positions.size >= rest.states - 4


@pytest.mark.parametrize(("signals", "count"), [("moments", 4), ("forces", 2)])
def test_a_design_for_a_free_beam(signals, count):
    beam = free_beam(8, signals, signals)
    design = stabilize(beam, zero_modes=count, starts=1, max_gain=2)
    assert design.stable and design.zero_modes == count and design.abscissa < -0.1
    assert design.abscissa == pytest.approx(others(beam, design.controller, count).real.max(), rel=1e-4)


def test_a_large_network(backend):
    """The slowest mode of a path is a cosine, and a sensor of the middle edge's gap sees it."""
    n = 600
    edges = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
    plant = Plant(-(edges.T @ edges), np.eye(n, 1), edges.tocsr()[[n // 2]], zero_modes=1)
    found = spectrum(plant, count=2, backend=backend)
    assert found.stable and found.check == "covered"
    assert found.eigenvalues == pytest.approx(2 * np.cos(np.pi * np.arange(1, 3) / n) - 2, rel=1e-7)


def test_a_large_network_whose_delay_cancels_in_the_sum():
    """On a ring, the roots are those of s + 2 = 2 cos(2πk / n) e^(−sτ)."""
    n, tau = 160, 0.2
    ring = sparse.csr_array(np.roll(np.eye(n), 1, axis=0))
    plant = Plant(-2 * sparse.eye_array(n), delays=[Delay(tau, A=ring + ring.T)], zero_modes=1)
    slowest = lambertw(2 * np.cos(2 * np.pi / n) * tau * np.exp(2 * tau)).real / tau - 2
    found = spectrum(plant, count=1)
    assert found.stable and found.abscissa == pytest.approx(slowest, rel=1e-6)


@pytest.mark.parametrize("transposed", [False, True])
def test_full_rows_and_columns_are_factored_last(transposed):
    random, n, orders = np.random.default_rng(0), 200, []
    M = 9j * np.eye(n) + np.eye(n, k=1)
    M[:, 7], M[90] = random.normal(size=(2, n))

    def factor(inner):
        orders.append(inner.shape[0])
        return ScipyBackend(Group()).factorizers(False)[-1](inner)

    b = random.normal(size=n) + 0j
    x = bordering(factor, sparse.csr_array(M)).solve(b, transposed)
    assert orders == [n - 2] and x == pytest.approx(np.linalg.solve(M.T if transposed else M, b))


@pytest.mark.parametrize("kind", DELAYED)
def test_consensus_with_delays(kind):
    plant = DELAYED[kind]
    design = stabilize(plant, zero_modes=1, starts=1, max_gain=5)
    assert design.stable and design.zero_modes == 1
    assert design.abscissa < spectrum(plant, zero_modes=1).abscissa
    counts = [winding_count(plant, design.controller, design.abscissa + gap, 40) for gap in (0.02, -0.02)]
    assert counts[0] == 1 < counts[1]
    assert spectrum(plant, controller=[[9.0]], zero_modes=1).stable is False


def test_discrete_time_with_a_dynamic_controller_and_two_plants():
    plants = [replace(NETWORK, A=np.eye(4) + step * NETWORK.A, dt=0.1) for step in (0.1, 0.2)]
    design = stabilize(plants, zero_modes=1, order=1, starts=1, max_gain=1)
    radii = [np.abs(others(plant, design.controller, 1)).max() for plant in plants]
    assert design.stable and design.radius == pytest.approx(max(radii), rel=1e-3)


def test_a_norm_needs_channels_that_do_not_reach_the_mode():
    unseen = replace(NETWORK, performance=Performance(PUSH, GAP), zero_modes=1)
    peak = max(abs(transfer(NETWORK, 1j * w)[0, 0]) for w in np.logspace(-5, 1, 200))
    assert evaluate(unseen).value == pytest.approx(peak, rel=1e-3)
    seen = replace(unseen, performance=Performance(PUSH, PUSH.T))
    with pytest.raises(InputError, match="norm is infinite"):
        evaluate(seen)
    assert evaluate(seen, objective="abscissa").stable


def test_specifications_behind_actuators():
    plant = Actuators(0.1).driving(replace(NETWORK, zero_modes=1))
    design = solve(Problem(plant, specs=[Spec("damped", "damping", good=0.9, bad=0.5)]), starts=1)
    values = others(plant, design.controller, 1)
    assert design.specs[0].met and (-values.real / np.abs(values)).min() >= 0.9 - 1e-6


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("growth", [1e-12, -1e-12, 1e-6])
def test_a_slow_mode_is_never_hidden(growth, seed):
    plant = in_other_units(replace(NETWORK, A=NETWORK.A + growth * np.eye(4)), seed)
    with pytest.raises(InputError, match="slow instability"):
        spectrum(plant, zero_modes=1)


def test_a_refusal_says_what_was_found():
    for plant, count, message in [
        (replace(NETWORK, C=GAP + 1e-10 * PUSH.T), 1, "feedback can move 1"),
        (replace(NETWORK, delays=[Delay(1, C=PUSH.T)]), 1, "feedback can move 1"),
        (Plant([[0, 1], [0, 1e-30]]), 2, "give --zero-modes 1"),
        (free_beam(5), 2, "4 eigenvalues at zero that feedback cannot move"),
        (free_beam(5, "forces", "forces"), 4, "feedback can move 2.*--zero-modes 2"),
        (NETWORK, -1, "zero_modes"),
    ]:
        with pytest.raises(InputError, match=message):
            spectrum(plant, zero_modes=count)


@pytest.mark.parametrize("elements", [3, 7, 20])
def test_a_further_zero_of_the_loop_is_not_stable(elements):
    """One damper leaves the rotation about its own end."""
    beam = replace(free_beam(elements, "forces", "forces"), zero_modes=2)
    assert spectrum(beam, controller=-np.eye(2)).stable
    assert not spectrum(beam, controller=np.diag([-1.0, 0])).stable
    idle = Controller(-np.eye(2), A=[[0]], B=[[0, 0]], C=[[1], [0]])
    assert not spectrum(beam, controller=idle).stable


def test_an_undeclared_mode_is_named_and_ends_the_search(write):
    file = write("beam.npz", {name: full(getattr(free_beam(5), name)) for name in "ABCE"})
    found = lsopt_json("stabilize", file, "--out", file.parent / "run", code=1)
    assert "--zero-modes 4" in found["warnings"][0] and not found["stable"]
    assert found["status"] == "converged" and found["target"] is None and found["evaluations"] < 300


def test_a_run_resumes_and_reports(write, tmp_path):
    rows = "\n".join(f"{name} = {getattr(NETWORK, name).tolist()}" for name in "ABC")
    file = write("network.toml", f"[plant]\n{rows}\nzero_modes = 1")
    assert stabilize(file, out=tmp_path / "run", starts=1, max_evaluations=3).status == "budget"
    design = resume(tmp_path / "run")
    assert design.stable and design.zero_modes == 1
    assert design.abscissa == pytest.approx(others(NETWORK, design.controller, 1).real.max(), rel=1e-4)
    assert "1 zero mode left out" in report(design).read_text()


def test_a_power_grid(data):
    matrices = loadmat(data / "power" / "kundur.mat")
    plant = Plant(*(matrices[name] for name in "ABC"), E=matrices["E"])
    design = stabilize(plant, zero_modes=1, max_gain=50, target=-0.1415)
    assert design.stable and others(plant, design.controller, 1).real.max() < -0.1414
