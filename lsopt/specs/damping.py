"""The least damping ratio, −Re λ / min(|λ|, Ω).

Beyond the frequency Ω, a mode need decay no faster than one at Ω. Without that limit the ratio of a delay
system would be zero, and that of a large one would depend on eigenvalues that no check reaches. With it,
the eigenvalues right of the line −ζΩ decide that the ratio is ζ.
"""

import math

import numpy as np

from lsopt.eigen.modes import Modes, exponents
from lsopt.model.errors import LsoptError
from lsopt.model.matrices import Array
from lsopt.model.objective import Surfaces
from lsopt.objectives.abscissa import DenseAbscissa


def ratios(poles: Array, limit: float) -> Array:
    return -poles.real / np.maximum(np.minimum(np.abs(poles), limit), 1e-300)


def least_ratio(modes: Modes, limit: float) -> float:
    return float(ratios(exponents(modes.values, modes.discrete), limit).min(initial=1.0))


def deciding_line(modes: Modes, limit: float) -> float:
    """The eigenvalues right of this line must all be known, given those that are."""
    return -least_ratio(modes, limit) * limit if limit < math.inf else -math.inf


class Undamping:
    """Minus the ratios of a small plant, as surfaces."""

    def __init__(self, abscissa: DenseAbscissa, limit: float) -> None:
        self.abscissa, self.limit, abscissa.keeps_all = abscissa, limit, True

    def evaluate(self, x: Array) -> Surfaces:
        try:
            values, inputs, outputs = self.abscissa.modes(x)
        except (np.linalg.LinAlgError, LsoptError):
            return Surfaces.undefined(x.size)
        is_discrete = self.abscissa.loop.discrete
        poles = exponents(values, is_discrete)
        chosen = np.argsort(ratios(poles, self.limit), kind="stable")[: x.size + 2]
        poles, sizes = poles[chosen], np.maximum(np.abs(poles[chosen]), 1e-100)
        # d(Re λ / |λ|) = Re((1/|λ| − Re λ · conj λ / |λ|³) dλ), and in discrete time dλ = dz / z.
        turns = np.where(sizes < self.limit, 1 / sizes - poles.real * poles.conj() / sizes**3, 1 / self.limit)
        turns = turns * np.exp(np.minimum(-poles.real, 30) - 1j * poles.imag) if is_discrete else turns
        gradients = self.abscissa.gains.gradients(turns[:, None] * inputs[chosen], outputs[chosen])
        whole = Surfaces(np.array([-1.0]), np.zeros((1, x.size)))
        return Surfaces.joined([Surfaces(-ratios(poles, self.limit), gradients), whole])
