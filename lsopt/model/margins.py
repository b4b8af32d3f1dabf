"""The margins of a stable loop, at the plant's inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

CHECKS = ("none", "reduced", "peak", "projection", "sweep", "hamiltonian")
"""How margins may be known, the weakest first."""

WIDEST = 2.0
"""The disk margin of a loop whose gains may take any value in the right half-plane."""


@dataclass(frozen=True, kw_only=True)
class Margins:
    """How much the plant's inputs may change before the loop is unstable.

    Attributes:
        disk: A lower bound on 1 / max μ(S − I/2), where S = (I − K G)⁻¹. The loop stays stable if each input
            is multiplied by its own (2 + δ)/(2 − δ), for any complex δ of smaller modulus.
        gain: The lowest and the highest real factor in that disk.
        phase: The largest angle of a factor of modulus 1 in it, in degrees.
        delay: The least extra delay, common to all inputs, that destabilizes the loop; infinite if none does.
        frequency: Where the disk margin is least, in radians for each unit of time.
        check: `hamiltonian` or `sweep` on the plant itself; `projection`, `peak` or `reduced` on a smaller
            model.
    """

    disk: float
    gain: tuple[float, float]
    phase: float
    delay: float
    frequency: float
    check: str

    @classmethod
    def of(cls, disk: float, delay: float, frequency: float, check: str) -> "Margins":
        lowest = max((WIDEST - disk) / (WIDEST + disk), 0.0)
        gain, phase = (lowest, 1 / lowest if lowest else math.inf), math.degrees(2 * math.atan(disk / WIDEST))
        return cls(disk=disk, gain=gain, phase=phase, delay=delay, frequency=frequency, check=check)

    @classmethod
    def worst(cls, each: Sequence["Margins"]) -> "Margins":
        """Those that hold for all of several plants."""
        check = min((own.check for own in each), key=CHECKS.index)
        return replace(min(each, key=lambda own: own.disk), delay=min(own.delay for own in each), check=check)
