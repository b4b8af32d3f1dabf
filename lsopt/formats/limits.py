"""How much a file may declare. Every reader asks here before it allocates."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from lsopt.model.errors import InputError
from lsopt.model.matrices import MAX_DENSE_ENTRIES

MAX_ORDER = 10**8
"""The most rows or columns of a matrix."""
MAX_NONZEROS = 2**30
MAX_FILE_BYTES = 2**33
"""The most bytes of a text file or a gzipped PETSc file, once unpacked. These are held in memory whole."""
MAX_SDPA_ORDER = 10**7
MAX_SDPA_ROWS = 2**27
"""The most rows of all the matrices of an SDPA file together. Each takes room, even if it is empty."""

COPIES = 3
"""A matrix exists as it was stored, as doubles, and as the model's own copy, all at once."""

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def require_dense(name: str, shape: Sequence[int], itemsize: int = 8) -> None:
    """Raise InputError unless an array of this shape may be stored in full."""
    require_order(name, shape)
    what, entries = f"{name} is {_spelled(shape)} and stored in full", math.prod(map(int, shape))
    if entries > MAX_DENSE_ENTRIES:
        raise InputError(f"{what}, which is above the limit of {MAX_DENSE_ENTRIES:,} entries")
    require_memory(what, COPIES * entries * max(itemsize, 8))


def require_sparse(name: str, shape: Sequence[int], nonzeros: int) -> None:
    """Raise InputError unless a sparse matrix of this shape may be stored."""
    require_order(name, shape)
    what = f"{name} is {_spelled(shape)} with {nonzeros:,} nonzeros"
    if nonzeros > MAX_NONZEROS:
        raise InputError(f"{what}, which is above the limit of {MAX_NONZEROS:,} nonzeros")
    require_memory(what, COPIES * 8 * (2 * int(nonzeros) + int(max(shape))))


def require_vector(name: str, length: int, itemsize: int) -> None:
    """Raise InputError unless this many indices or values of a sparse matrix may be stored."""
    what = f"{name} has {length:,} entries"
    if length > MAX_NONZEROS:
        raise InputError(f"{what}, which is above the limit of {MAX_NONZEROS:,} nonzeros")
    require_memory(what, COPIES * length * max(itemsize, 8))


def require_file(size: int, growth: int) -> None:
    """Raise InputError unless a file may be read whose parser needs `growth` bytes for each of its own."""
    what = f"it holds at least {size:,} bytes"
    if size > MAX_FILE_BYTES:
        raise InputError(f"{what}, which is above the limit of {_in_gib(MAX_FILE_BYTES)}")
    require_memory(what, growth * size)


def require_memory(what: str, needed: int) -> None:
    if needed > memory():
        raise InputError(
            f"{what}, which takes {_in_gib(needed)} of memory, but there are {_in_gib(memory())}"
        )


@cache
def memory() -> int:
    """The bytes that this process may have: the machine's, or fewer under a ulimit, a job or a container.

    What is free at the moment does not count, so that all ranks of a node reach the same verdict.
    """
    import resource

    ceilings = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    ceilings.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _cgroup_ceilings():
        with suppress(OSError, ValueError):  # The file is absent, or says "max".
            ceilings.append(int(path.read_text()))
    return min(ceiling for ceiling in ceilings if ceiling > 0)


def _cgroup_ceilings() -> Iterator[Path]:
    """The files that may limit this process's control group or one above it, in version 1 or 2."""
    with suppress(OSError):
        for line in _CGROUP_MEMBERSHIP.read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if name := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
                leaf = Path(group.lstrip("/"))
                yield from (_CGROUP_ROOT / controller / folder / name for folder in (leaf, *leaf.parents))


def require_order(name: str, shape: Sequence[int]) -> None:
    if not all(0 <= size <= MAX_ORDER for size in shape):
        raise InputError(f"{name} is {_spelled(shape)}, but the limit is {MAX_ORDER:,} rows and columns")


def _spelled(shape: Sequence[int]) -> str:
    return "×".join(f"{size:,}" for size in shape)


def _in_gib(size: int) -> str:
    return f"{size / 2**30:.3g} GiB"
