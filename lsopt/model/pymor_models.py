"""The linear models of pyMOR as plants. pyMOR is imported only once one of its objects is at hand."""

from dataclasses import replace
from typing import Any

from lsopt.model.errors import InputError
from lsopt.model.matrices import Matrix
from lsopt.model.plant import Delay, Plant


def is_pymor_object(value: Any) -> bool:
    return any(kind.__module__.startswith("pymor.") for kind in type(value).__mro__)


def from_pymor(model: Any) -> Plant:
    """Of an LTIModel, a SecondOrderModel or a LinearDelayModel. Sparse operators stay sparse."""
    from pymor.models.iosys import LinearDelayModel, LTIModel, SecondOrderModel
    from pymor.operators.constructions import IdentityOperator

    if not isinstance(model, LTIModel | SecondOrderModel | LinearDelayModel):
        raise InputError(
            f"pyMOR's {type(model).__name__} is no plant: give an LTIModel, a SecondOrderModel or a"
            " LinearDelayModel"
        )
    dt = model.sampling_time or None
    if isinstance(model, SecondOrderModel):
        M, E, K, B, Cp, Cv, D = (_matrix(name, getattr(model, name)) for name in (*"MEKB", "Cp", "Cv", "D"))
        return replace(Plant.second_order(M, E, K, B, Cp=Cp, Cv=Cv, dt=dt), D=D)
    A, B, C, D = (_matrix(name, getattr(model, name)) for name in "ABCD")
    E = None if isinstance(model.E, IdentityOperator) else _matrix("E", model.E)
    terms = zip(model.tau, model.Ad, strict=True) if isinstance(model, LinearDelayModel) else ()
    return Plant(A, B, C, D, E=E, dt=dt, delays=[Delay(tau, _matrix("Ad", Ad)) for tau, Ad in terms])


def _matrix(name: str, operator: Any) -> Matrix:
    from pymor.algorithms.to_matrix import to_matrix
    from pymor.core.exceptions import NoMatchingRuleError

    if operator.parametric:
        raise InputError(
            f"the model's {name} depends on {', '.join(operator.parameters)}; fix the values first, as in"
            f" model.with_({name}=model.{name}.assemble(mu))"
        )
    try:
        return to_matrix(operator)
    except (NoMatchingRuleError, NotImplementedError):
        raise InputError(f"pyMOR cannot make a matrix of the model's {name}, but lsopt needs one") from None
