"""The wording that errors about files share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lsopt.model.errors import InputError


@contextmanager
def blame(path: Path) -> Iterator[None]:
    """Put the file's name before the message of anything that its contents make go wrong."""
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} is not a file name")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder, not a file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None
    except OverflowError:
        raise InputError(f"{path}: a whole number in it is too large for double precision") from None
    except MemoryError:
        raise InputError(f"{path}: its matrices do not fit in memory") from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """The libraries' parsers answer damaged files with errors of every type, and some with warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            # Sparse matrices and sparse arrays serve equally well.
            warnings.filterwarnings("ignore", ".*`spmatrix`", DeprecationWarning)
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"this is not a sound {kind} file: it is truncated, damaged or something else"
        ) from error
