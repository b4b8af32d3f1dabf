"""What a reading of a problem's file may assume, and what it must then tell the user."""

from dataclasses import dataclass, field


@dataclass
class Reading:
    mass: bool = True
    """Whether a variable with a mass matrix's name may be taken for E."""
    time: bool = True
    """Whether one with a sampling time's name may be taken for dt."""
    pencil: bool = False
    """Whether a square B may be taken for E, if the file has nothing else of a plant."""
    defers: bool = False
    """Whether a large plant's matrices may stay in their files until they are used."""
    warnings: list[str] = field(default_factory=list)
    """Each variable that was so taken, and each that could have been."""
    took_time: bool = False

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
