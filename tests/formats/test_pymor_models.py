"""pyMOR's models as plants, against pyMOR's own poles and transfer functions."""

import numpy as np
import pytest
from pymor.models.iosys import LinearDelayModel, LTIModel, SecondOrderModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from scipy import sparse, special
from support import full

from lsopt import InputError, Problem, spectrum, stabilize


def models(dt):
    rng = np.random.default_rng(0)
    shapes = (3, 3), (3, 3), (3, 3), (3, 2), (1, 3), (1, 3), (1, 2)
    A, E, K, B, C, Cv, D = (rng.normal(size=shape) for shape in shapes)
    yield LTIModel.from_matrices(sparse.csc_matrix(A), B, C, sampling_time=dt)
    yield LTIModel.from_matrices(A, B, C, D, E, sampling_time=dt)
    yield SecondOrderModel.from_matrices(A, E, K, B, C, sampling_time=dt)
    yield SecondOrderModel.from_matrices(A, E, K, B, C, Cv, D, sampling_time=dt)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_poles_and_transfer_function_are_those_of_the_model(dt):
    for model in models(dt):
        plant, found, s = Problem(model).plant, spectrum(model), 0.3 + 2j
        E = np.eye(plant.states) if plant.E is None else full(plant.E)
        response = plant.C @ np.linalg.solve(s * E - full(plant.A), plant.B) + plant.D
        first_order = model.to_lti() if isinstance(model, SecondOrderModel) else model
        assert response == pytest.approx(first_order.transfer_function.eval_tf(s))
        assert plant.dt == (dt or None)
        if dt:
            assert found.radius == pytest.approx(abs(model.poles()).max())
        else:
            assert found.abscissa == pytest.approx(model.poles().real.max())
    assert sparse.issparse(Problem(next(models(dt))).plant.A)


def test_a_delay_model_has_the_root_of_lambert_s_function():
    one = NumpyMatrixOperator(np.ones((1, 1)))
    model = LinearDelayModel(0 * one, (-4 * one,), (1.5,), one, one, E=2 * one)
    assert spectrum(model).abscissa == pytest.approx(special.lambertw(-3).real / 1.5)
    assert stabilize(model, starts=1, max_gain=10, target=-0.1).stable


def test_what_is_no_plant_is_refused():
    model = next(models(0))
    with pytest.raises(InputError, match="A depends on load"):
        spectrum(model.with_(A=model.A * ProjectionParameterFunctional("load")))
    with pytest.raises(InputError, match="TransferFunction is no plant"):
        spectrum(model.transfer_function)
