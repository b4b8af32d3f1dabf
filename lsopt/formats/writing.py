"""Write a file whole or not at all, without holding a lock."""

import secrets
from contextlib import suppress
from pathlib import Path

from lsopt.model.errors import StorageError


def write_whole(path: Path, content: bytes) -> None:
    # Two writers must not share this file, and its name must fit even if `path` has the longest one allowed.
    temporary = path.with_name(f"lsopt-{secrets.token_hex(4)}.tmp")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()
