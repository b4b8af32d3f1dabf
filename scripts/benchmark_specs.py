"""Designs against specifications: the rotorcraft, a change to it, HE4, and a plant of 3,600 states.

LSOPT_DATA=/path/to/data python scripts/benchmark_specs.py
"""

import os
import shutil
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measuring import Run, command, plant_file
from scipy.io import loadmat

SPARSE = """
plant.file = "HF2D_CD1.mat"
spec = [
    {name = "decay", kind = "abscissa", good = -0.9, bad = -0.6},
    {name = "damping", kind = "damping", good = 0.5, bad = 0.3, hard = true},
    {name = "norm", kind = "hinf", good = 4, bad = 5},
]
"""


def show(title: str, run: Run) -> None:
    specs = run.answer["specs"]
    missed = [own["name"] for own in specs if not own["met"]]
    print(f"{title}: {run.answer['first_value']:.3g} to {run.answer['value']:.3g}, missed {missed}; {run}")
    for own in specs:
        print(
            f"  {own['name']:24} {own['first_value']:10.4g} to {own['value']:10.6g} {own['normalized']:8.3g}"
        )


def main(folder: Path) -> None:
    show("rotorcraft", command("solve", "rotorcraft", "--out", folder / "run"))
    show("more damping", command("resume", folder / "run", "--good", "damping=0.8", "--bad", "damping=0.75"))
    for path in (plant_file("HE4"), plant_file("HF2D_CD1"), Path(__file__).parents[1] / "examples/he4.toml"):
        shutil.copy(path, folder)
    show("HE4", command("solve", folder / "he4.toml"))
    (folder / "sparse.toml").write_text(SPARSE)
    show("HF2D_CD1", run := command("solve", folder / "sparse.toml"))
    plant = loadmat(folder / "HF2D_CD1.mat")
    poles = np.linalg.eigvals(plant["A"] + plant["B"] @ np.array(run.answer["controller"]["D"]) @ plant["C"])
    damping = min(-poles.real / abs(poles))
    print(f"  all its poles give the abscissa {poles.real.max():.6g} and the damping {damping:.6g}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
