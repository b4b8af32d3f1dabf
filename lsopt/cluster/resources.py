"""What a batch job asks of its scheduler. Every value is checked, since it ends up in a directive."""

import math
import re
import shlex
from dataclasses import dataclass

from lsopt.model.errors import InputError
from lsopt.model.options import LAUNCHERS

WARNING_SECONDS = 120
"""How long before its wall time a job is told to stop, unless that is over a quarter of the time."""

LONGEST_WARNING = 65535
"""Slurm keeps these seconds in 16 bits."""

_NAME = r"\w[\w.,:@/+=-]*"
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


@dataclass(frozen=True)
class Resources:
    nodes: int
    ranks: int
    seconds: int | None
    account: str | None
    partition: str | None
    memory: str | None
    """For each node, such as 16G."""
    modules: tuple[str, ...]
    launcher: str = "auto"
    directives: tuple[str, ...] = ()
    """The user's own, without #SBATCH or #PBS."""
    warn_before: int | None = None

    def __post_init__(self) -> None:
        for name, count in (("nodes", self.nodes), ("ranks", self.ranks)):
            if type(count) is not int or count < 1:
                raise InputError(f"{name} must be a whole number, 1 or more, not {count!r}")
        if self.ranks < self.nodes:
            raise InputError(f"{self.nodes} nodes need at least as many ranks, not {self.ranks}")
        names = [("account", self.account), ("partition", self.partition)]
        for name, text in (*names, *(("module", module) for module in self.modules)):
            if text is not None and not re.fullmatch(_NAME, str(text), re.ASCII):
                raise InputError(f"{name} must be one word of letters, digits and _.,:@/+=-, not {text!r}")
        if self.memory is not None and not re.fullmatch(r"(?i)[1-9][0-9]*[KMGT]B?", str(self.memory)):
            raise InputError(f"memory must be written like 500M or 16G, not {self.memory!r}")
        if self.launcher not in LAUNCHERS:
            raise InputError(f"launcher must be one of {', '.join(LAUNCHERS)}, not {self.launcher!r}")
        for text in self.directives:
            _require_directive(text)
        if self.warn_before is not None and self.warn_before >= min(
            self.seconds or math.inf, LONGEST_WARNING
        ):
            raise InputError(
                f"the warning must come less than the job's time, and than {LONGEST_WARNING} s, before its"
                f" end, not {self.warn_before} s; a bare number means minutes"
            )

    @property
    def ranks_per_node(self) -> int:
        """On the fullest."""
        return -(-self.ranks // self.nodes)

    @property
    def memory_bytes(self) -> int | None:
        if self.memory is None:
            return None
        size = self.memory.upper().removesuffix("B")
        return int(size[:-1]) << 10 * (1 + "KMGT".index(size[-1]))

    @property
    def warning(self) -> int:
        """Seconds between the warning signal and the wall time."""
        if self.warn_before is not None:
            return self.warn_before
        return WARNING_SECONDS if self.seconds is None else min(WARNING_SECONDS, self.seconds // 4)

    @property
    def wall_time(self) -> str | None:
        """HH:MM:SS, the one form that means the same to Slurm and to PBS."""
        if self.seconds is None:
            return None
        return f"{self.seconds // 3600:02}:{self.seconds // 60 % 60:02}:{self.seconds % 60:02}"


def _require_directive(text: str) -> None:
    """To the shell a directive is a comment, so it is harmless as long as it stays on its line."""
    if not (isinstance(text, str) and text.isprintable() and re.fullmatch(r"--?\w.*(?<!\\)", text)):
        raise InputError(f"a directive must be one line of options, such as --qos=long, not {text!r}")
    try:
        shlex.split(text)
    except ValueError:
        raise InputError(f"the directive {text!r} leaves a quotation open") from None


def parse_time(text: str, name: str = "time") -> int:
    """The seconds in 90s, 30m, 12h or 2d, or in Slurm's M, M:S, H:M:S and D-H[:M[:S]]."""
    seconds = 0
    if match := re.fullmatch(r"([0-9]{1,9})([smhd])", text):
        seconds = int(match[1]) * _UNITS[match[2]]
    elif re.fullmatch(r"([0-9]{1,9}-)?[0-9]{1,9}(:[0-9]{1,9}){0,2}", text):
        parts = re.split("[-:]", text)
        units = "dhms" if "-" in text else "hms" if len(parts) == 3 else "ms"
        seconds = sum(int(part) * _UNITS[unit] for part, unit in zip(parts, units, strict=False))
    if not seconds:
        raise InputError(f"{name} must be positive and written like 30m, 12h or 1-12:00:00, not {text!r}")
    return seconds
