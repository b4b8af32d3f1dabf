"""The home shift of a large plant: a real one among its slow modes, at which every search begins."""

import numpy as np

from lsopt.eigen.backend import Backend
from lsopt.eigen.balance import rescaled
from lsopt.eigen.dense import NoFiniteEigenvalueError
from lsopt.eigen.infinite import SINGULAR_PENCIL
from lsopt.eigen.iterative import STALLED, StalledError
from lsopt.eigen.loop import Loop
from lsopt.eigen.memo import remembered
from lsopt.eigen.pencil import Pencil, SingularShiftError
from lsopt.eigen.probe import probe
from lsopt.model.errors import InputError
from lsopt.model.plant import Plant

FIRST_STEP, GROWTH = 1.23e-10, 317.0
"""Away from a singular origin: the first step relative to the plant's rate, and the growth of each further
one. Like `CLEARANCE` they are odd numbers, since round ones are often eigenvalues."""

DROWNING = 1e-4
"""An eigenvalue that is this much nearer to the shift than the sixth would drown it in its rounding
errors."""

CLEARANCE = 0.0537
"""The shift then moves by this share of the distance to the sixth."""

INFINITE = 1e8
"""A sixth eigenvalue that is this much faster than the plant's rate is taken for an infinite one."""

HARMLESS = 30.0
"""The ratio of positions to velocities in a slow mode that is not worth a second factorization."""

STEPS, MAX_TRIES = 12, 12


def pencil_of(plant: Plant, backend: Backend) -> Pencil:
    """That of a balanced plant, in which a structure's positions are measured against its slow frequencies.

    Balancing measures them against the fastest. A slow mode's velocities are then lost beside its positions,
    which makes it and its conjugate nearly parallel.
    """
    pencil = Pencil(plant, backend)
    positions, _, factors = pencil.kinematics
    if 10 * positions.size < plant.states:
        return pencil
    try:
        ratios = np.abs(factors) / _home(pencil)[1]
    except (InputError, NoFiniteEigenvalueError):  # The loop may be regular all the same.
        return pencil
    if np.median(ratios) < HARMLESS:
        return pencil
    scale = np.ones(plant.states)
    scale[positions] = np.exp2(np.rint(np.log2(ratios)))
    return Pencil(rescaled(plant, 1 / scale, scale), backend)


def home_shift(pencil: Pencil) -> complex:
    return remembered(pencil, ("home shift",), lambda: _home(pencil)[0])


def _home(pencil: Pencil) -> tuple[complex, float]:
    """The shift, and its distance from the sixth eigenvalue."""
    loop = Loop(pencil, np.zeros((pencil.plant.inputs, pencil.plant.outputs)))
    origin = complex(pencil.plant.dt is not None)  # Slow modes lie near 0, or in discrete time near 1.
    shift, usable, rate = origin, None, pencil.typical_rate
    has_stalled = False
    for _ in range(MAX_TRIES):
        try:
            look = probe(loop.transform(shift), shift, loop.empty(), loop.gaussian(2), STEPS, pencil.group)
        except SingularShiftError as error:
            look, has_stalled = None, str(error) == STALLED
        if look is None:
            if shift.real > 100 * max(pencil.rate, origin.real):
                break
            shift = origin + (GROWTH * (shift - origin) or FIRST_STEP * rate)
            continue
        sizes = np.abs(look.ritz)
        sizes = sizes[sizes > 1e-15 * sizes[0]][:6]
        if sizes.size == 0:
            raise NoFiniteEigenvalueError
        if sizes[-1] > DROWNING * sizes[0] or sizes[-1] < 1 / (INFINITE * rate):
            return shift, 1 / sizes[-1]
        pencil.forget(shift)
        usable, shift = (shift, 1 / sizes[-1]), shift + CLEARANCE / sizes[-1]
    if usable is None:
        raise StalledError if has_stalled else InputError(SINGULAR_PENCIL)
    return usable
