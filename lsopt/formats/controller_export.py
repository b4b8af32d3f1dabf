"""Write a controller for MATLAB or NumPy, at full precision."""

import io
import os
from pathlib import Path

import numpy as np
from scipy.io import savemat

from lsopt.model.controller import Controller
from lsopt.model.errors import InputError, StorageError


def write_controller(controller: Controller, path: str | os.PathLike[str], overwrite: bool) -> None:
    """A, B, C and D, and for a static controller K = D too."""
    path, content = Path(path), io.BytesIO()
    matrices = {name: getattr(controller, name) for name in "ABCD"}
    matrices |= {} if controller.order else {"K": controller.D}
    if path.suffix.lower() == ".mat":
        savemat(content, matrices)
    elif path.suffix.lower() == ".npz":
        np.savez(content, **matrices)
    else:
        raise InputError(f"{path}: a controller is exported to a file that ends in .mat or .npz")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists: choose another name, or replace it with --overwrite")
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path} is a folder, or lies in none")
    temporary = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    try:
        temporary.write_bytes(content.getvalue())
        temporary.replace(path)
    except OSError as error:
        temporary.unlink(missing_ok=True)
        raise StorageError(f"cannot write {path}: {error.strerror or error}") from None
