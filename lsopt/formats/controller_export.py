"""Write a controller for MATLAB or NumPy, at full precision."""

import io
import os
from pathlib import Path

import numpy as np

from lsopt.formats.inference import UNSPECIFIED
from lsopt.formats.messages import blame
from lsopt.formats.writing import write_whole
from lsopt.model.controller import Controller
from lsopt.model.errors import InputError


def write_controller(
    controller: Controller, is_discrete: bool | None, path: str | os.PathLike[str], overwrite: bool
) -> None:
    """A, B, C and D, any Kd, delay and sampling time, and for a static controller K = D too."""
    path, content = Path(path), io.BytesIO()
    matrices = {name: getattr(controller, name) for name in (*"ABCD", *controller.extras)}
    matrices |= {} if controller.order else {"K": controller.D}
    is_matlab = path.suffix.lower() == ".mat"
    if controller.dt is not None or is_discrete is not None:
        # A result of version 0.1 says that it is discrete, but not at which rate.
        matrices["Ts" if is_matlab else "dt"] = float(controller.dt or (UNSPECIFIED if is_discrete else 0))
    if is_matlab:
        from scipy.io import savemat  # It takes long to import.

        savemat(content, matrices)
    elif path.suffix.lower() == ".npz":
        np.savez(content, **matrices)
    else:
        raise InputError(f"{path}: a controller is exported to a file that ends in .mat or .npz")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists: choose another name, or replace it with --overwrite")
    with blame(path):
        if not path.parent.is_dir() or path.is_dir():
            raise InputError("this is a folder, or lies in none")
    write_whole(path, content.getvalue())
