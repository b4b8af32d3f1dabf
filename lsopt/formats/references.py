"""Split "file:name", with which users point at one variable of a file."""

import os
from pathlib import Path


def file_and_name(reference: str | os.PathLike[str]) -> tuple[Path, str]:
    """The name is empty for a whole file. A file's own name may have a colon too, and so may a folder's."""
    file, _, name = os.fspath(reference).rpartition(":")
    if os.path.lexists(reference) or os.path.isdir(file):  # noqa: PTH112
        return Path(reference), ""
    is_file = os.path.isfile(file) or bool(Path(file).suffix)  # noqa: PTH113
    return (Path(file), name) if is_file else (Path(reference), "")
