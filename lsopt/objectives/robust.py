"""The robust spectral abscissa of Burke, Lewis and Overton (2002, section 2).

α_δ(F) = min { γ : δI ⪯ P ⪯ I,  2γP ⪰ PF + FᵀP },   so that   ‖exp(tF)‖ ≤ exp(α_δ t) / √δ.
"""

from lsopt.model.errors import InputError
from lsopt.model.family import Family, SmoothFamily
from lsopt.model.feedback import close_feedthrough
from lsopt.model.gains import Gains
from lsopt.model.matrices import Array, NotFiniteError, dense
from lsopt.model.objective import Jet, Surfaces
from lsopt.model.plant import Plant
from lsopt.objectives.abscissa import DenseAbscissa
from lsopt.objectives.family import FamilySpectrum


class _Robust:
    """The plain abscissa of F(x), which bounds α_δ from below, with the operator of the barrier method."""

    def __init__(self, abscissa: DenseAbscissa | FamilySpectrum, delta: float) -> None:
        self.abscissa, self.delta = abscissa, delta

    @property
    def operator(self) -> "_Robust":
        return self

    def evaluate(self, x: Array) -> Surfaces:
        return self.abscissa.evaluate(x)

    def jet(self, x: Array) -> Jet:
        jet = self.abscissa.jet(x)
        assert jet is not None
        return jet


class RobustFamily(_Robust):
    def __init__(self, family: Family | SmoothFamily, delta: float) -> None:
        super().__init__(FamilySpectrum(family), delta)
        self.family = family

    def matrix(self, x: Array) -> Array | None:
        try:
            return dense(self.family.matrix(x))
        except NotFiniteError:
            return None


class RobustLoop(_Robust):
    """F = A + B K C in the plant's own coordinates, followed by the controller's."""

    def __init__(self, plant: Plant, gains: Gains, delta: float) -> None:
        abscissa = DenseAbscissa(plant, gains)
        super().__init__(abscissa, delta)
        self.loop, self.gains, self.D = abscissa.loop, gains, plant.D

    def matrix(self, x: Array) -> Array | None:
        try:
            feedback = close_feedthrough(self.gains.matrix(x), self.D)
        except InputError:
            return None
        return None if feedback.is_fragile else self.loop.closed(feedback.G)
