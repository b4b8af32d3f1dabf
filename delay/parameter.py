"""Which delays of a problem change in a delay margin, and in what proportion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lsopt.model.errors import InputError
from lsopt.model.matrices import Array
from lsopt.model.plant import Plant
from lsopt.model.settings import require_whole


@dataclass(frozen=True, eq=False)
class Varied:
    """A plant whose delays are their `shares` of the parameter, or stay as they are where that is zero.

    The shares are those of the first delayed terms, of each input and of each output.
    """

    plant: Plant
    shares: tuple[Array, Array, Array]

    def at(self, parameter: float) -> Plant:
        terms, *signals = (
            np.where(shares > 0, shares * parameter, times[: shares.size])
            for shares, times in zip(self.shares, _times(self.plant), strict=True)
        )
        delays = [replace(own, tau=tau) for own, tau in zip(self.plant.delays, terms, strict=False)]
        delays += self.plant.delays[len(delays) :]
        inputs, outputs = (times if times.any() else None for times in signals)
        return replace(self.plant, delays=tuple(delays), input_delay=inputs, output_delay=outputs)

    def shares_at(self, parameter: float) -> dict[float, float]:
        """The share of each delay that changes, by the value that it then has."""
        return {share * parameter: share for share in np.concatenate(self.shares).tolist() if share}


@dataclass(frozen=True, eq=False)
class Parameter:
    name: str
    nominal: float
    """Its value in the problem as given."""
    plants: tuple[Varied, ...]


def parameter_of(plants: Sequence[Plant], number: int | None) -> Parameter:
    """The delay with this number, or all in proportion. Plants without any get one at their inputs."""
    if any(plant.dt is not None for plant in plants):
        raise InputError("a discrete-time plant has no delay that could change continuously")
    if number is not None:
        chosen = [_numbered(plant, number) for plant in plants]
        varied = (Varied(plant, own[2]) for plant, own in zip(plants, chosen, strict=True))
        return Parameter(chosen[0][0], chosen[0][1], tuple(varied))
    longest = max(float(np.concatenate(_times(plant)).max(initial=0)) for plant in plants)
    has_terms = any(plant.delays for plant in plants)
    if not (longest or has_terms or plants[0].inputs):
        raise InputError("the plant has no point delay, and no inputs that could be given one")

    def shares(terms: Array, inputs: Array, outputs: Array) -> tuple[Array, Array, Array]:
        if longest:
            return terms / longest, inputs / longest, outputs / longest
        return terms + 1, inputs + (not has_terms), outputs

    varied = (Varied(plant, shares(*_times(plant))) for plant in plants)
    name = "the longest delay, with all in proportion" if longest or has_terms else "a delay of all inputs"
    listed = _listed(plants[0])
    return Parameter(listed[0][0] if len(listed) == 1 == len(plants) else name, longest, tuple(varied))


def _numbered(plant: Plant, number: int) -> tuple[str, float, tuple[Array, Array, Array]]:
    listed = _listed(plant)
    try:
        require_whole("delay", number, 1, len(listed))
    except InputError:
        known = "; ".join(f"{i} is {name}, now {tau:g}" for i, (name, tau, _) in enumerate(listed[:12], 1))
        raise InputError(f"there is no delay number {number!r}: {known or 'the plant has none'}") from None
    return listed[number - 1]


def _listed(plant: Plant) -> list[tuple[str, float, tuple[Array, Array, Array]]]:
    """The name, the value and the shares of each delayed term, and then of each delay of a signal."""
    terms, inputs, outputs = _times(plant)
    listed = [
        (
            f"the delay of term {i + 1}",
            float(tau),
            (1.0 * (np.arange(terms.size) == i), 0 * inputs, 0 * outputs),
        )
        for i, tau in enumerate(terms)
    ]
    for tau in dict.fromkeys(inputs[inputs > 0].tolist()):
        listed.append(("the input delay", tau, (0 * terms, 1.0 * (inputs == tau), 0 * outputs)))
    for tau in dict.fromkeys(outputs[outputs > 0].tolist()):
        listed.append(("the output delay", tau, (0 * terms, 0 * inputs, 1.0 * (outputs == tau))))
    return listed


def _times(plant: Plant) -> tuple[Array, Array, Array]:
    inputs = np.zeros(plant.inputs) if plant.input_delay is None else plant.input_delay
    outputs = np.zeros(plant.outputs) if plant.output_delay is None else plant.output_delay
    return np.array([delay.tau for delay in plant.delays]), inputs, outputs
