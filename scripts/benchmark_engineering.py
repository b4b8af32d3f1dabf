"""Design for flow, structures and power grids, beside a design on a model that pyMOR has reduced.

    benchmark_engineering.py                                     the gallery's wake, plate and power grid
    benchmark_engineering.py cylinder-wake:grid=104 solid.mat    other sizes, and matrix files
    benchmark_engineering.py "grid.mat --zero-modes 1 --max-gain 50 --diagonal"
    LSOPT_DATA=/path/to/data benchmark_engineering.py --grids

A case is a plant, and then any options of `lsopt stabilize` and of these:

    --diagonal    a diagonal gain
    --damping     maximize the least damping ratio, with `lsopt solve`
    --by-hand     remove the one zero mode from the matrices first

The complex unit is one SciPy `splu` of (1 + i) E − A, with its default ordering, plus 100 solves.
"""

import argparse
import os
import shlex
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from confirmation import confirmed, gain_of, look, mass_of
from measuring import FailedError, Run, command, complex_unit_seconds, data_folder, parser_for, watched
from scipy import io, sparse
from scipy.sparse.linalg import splu

from lsopt import Plant
from lsopt.formats.source import load_problem

GALLERY = ("cylinder-wake", "cantilever-plate", "power-grid")
GRIDS = (
    ("kundur", "--zero-modes 1 --max-gain 50"),
    ("kundur", "--by-hand --max-gain 50"),
    ("kundur", "--zero-modes 1 --max-gain 50 --diagonal --damping"),
    ("npcc", "--zero-modes 1 --max-gain 50 --diagonal"),
)
DAMPING_SPEC = '[[spec]]\nkind = "damping"\ngood = 0.1\nbad = 0.0\nobjective = true\n'


class Case:
    """A plant with its options, and the files that they need in a scratch `folder`."""

    def __init__(self, text: str, folder: Path) -> None:
        parser = argparse.ArgumentParser(allow_abbrev=False)
        for flag in ("--diagonal", "--damping", "--by-hand"):
            parser.add_argument(flag, action="store_true")
        parser.add_argument("--zero-modes", type=int)
        name, *words = shlex.split(text)
        self.own, self.options = parser.parse_known_args(words)
        self.folder, self.title = folder, " ".join([Path(name).name, *words])
        self.problem = Path(name).resolve() if Path(name).is_file() else name
        self.plant = load_problem(self.problem)[0].plant
        self.zero_modes = self.own.zero_modes or self.plant.zero_modes
        if self.own.by_hand:
            self.plant, self.zero_modes = without_zero_mode(self.plant), 0
        if self.own.by_hand or self.own.diagonal or self.own.damping:
            self.problem = folder / "full.mat"
            io.savemat(
                self.problem, {key: getattr(self.plant, key) for key in "ABCD"} | {"E": mass_of(self.plant)}
            )

    def design(self, problem: Path | str, zero_modes: int) -> Run:
        if self.own.diagonal or self.own.damping:
            text = f'[plant]\nfile = "{Path(problem).name}"\n'
            if self.own.diagonal:
                text += f"[controller]\nfree = {np.eye(self.plant.inputs, self.plant.outputs).tolist()}\n"
            problem = self.folder / "problem.toml"
            problem.write_text(text + DAMPING_SPEC * self.own.damping)
        options = [*self.options, *(["--zero-modes", zero_modes] if zero_modes else [])]
        return command("solve" if self.own.damping else "stabilize", problem, *options)

    def confirmation(self, answer: dict) -> str:
        if not answer.get("controller"):
            return "there is no design"
        values, how = confirmed(self.plant, gain_of(self.plant, answer), rightmost(answer), self.zero_modes)
        abscissa, ratio = values.real.max(), (-values.real / abs(values)).min()
        verdict = "stable" if abscissa < 0 else "UNSTABLE"
        return f"{abscissa:.7g} ({how}), {verdict}" + f", damping ratio {ratio:.4f}" * self.own.damping


def without_zero_mode(plant: Plant) -> Plant:
    """The quotient by the null vector v of A, which C does not see: one state and one equation fewer."""
    A, E = sparse.csr_array(plant.A), mass_of(plant)
    factors, v = splu(sparse.csc_array(A - 1e-7 * E)), np.ones(plant.states)
    for _ in range(4):
        v = factors.solve(E @ (v / abs(v).max()))
    image = E @ v
    pivot = abs(image * v).argmax()
    image[abs(image) < 1e-10 * abs(image[pivot])] = 0
    kept = np.delete(np.arange(plant.states), pivot)
    identity = sparse.eye_array(plant.states, format="csr")
    rows = identity[kept] - sparse.csr_array(image[kept, None] / image[pivot]) @ identity[[pivot]]
    return Plant((rows @ A)[:, kept], rows @ plant.B, plant.C[:, kept], plant.D, E=(rows @ E)[:, kept])


def rightmost(answer: dict) -> complex:
    """An eigenvalue that is noise is null in the JSON."""
    return next((complex(*pair) for pair in answer["eigenvalues"] if pair), 1j)


def show(label: str, seconds: float, unit: float, megabytes: float, text: str) -> None:
    print(f"  {label:22}{seconds:9.2f} {seconds / unit:8.1f} {megabytes:6.0f}  {text}", flush=True)


def with_lsopt(case: Case, unit: float) -> None:
    run = case.design(case.problem, case.zero_modes)
    abscissa = "unknown" if run.answer["abscissa"] is None else f"{run.answer['abscissa']:.7g}"
    found = f"{abscissa} ({run.answer['check']}, {run.answer['status']})"
    show("lsopt", run.seconds, unit, run.megabytes, f"{found}; confirmed: {case.confirmation(run.answer)}")


def with_pymor(case: Case, unit: float, order: int) -> None:
    small, script = case.folder / "small.mat", Path(__file__).with_name("reduce_with_pymor.py")
    reduction = watched(sys.executable, script, case.problem, order, small)
    method = reduction.answer["method"]
    # IRKA keeps only what the outputs see.
    design = case.design(small, case.zero_modes if method == "modes" else 0)
    if not design.answer.get("controller"):
        raise FailedError("there is no design on the small model")
    began, claimed = time.perf_counter(), rightmost(design.answer)
    seen = look(case.plant, gain_of(case.plant, design.answer), [1.01 * claimed], case.zero_modes)
    seconds = reduction.seconds + design.seconds + time.perf_counter() - began
    text = f"{claimed.real:.7g} on the small model, {seen.real.max():.7g} by a look with eigs"
    label, megabytes = (
        f"pyMOR, {method} to {reduction.answer['order']}",
        max(reduction.megabytes, design.megabytes),
    )
    show(label, seconds, unit, megabytes, f"{text}; confirmed: {case.confirmation(design.answer)}")


def measure(text: str, order: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        case = Case(text, Path(folder))
        plant, unit = case.plant, complex_unit_seconds(case.plant.A, mass_of(case.plant))
        print(f"{case.title}: {plant.states:,} states, a complex unit of {unit:.3g} s")
        print(f"  {'':22}{'seconds':>9} {'units':>8} {'MB':>6}  abscissa", flush=True)
        for measurement, more in [(with_lsopt, ()), *([(with_pymor, (order,))] if order else [])]:
            try:
                measurement(case, unit, *more)
            except FailedError as error:
                print(f"  {error}", flush=True)


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("cases", nargs="*", help="gallery names or matrix files, each with its options")
    parser.add_argument("--grids", action="store_true", help="add the power grids in $LSOPT_DATA/power")
    parser.add_argument("--options", default="", metavar="TEXT", help='for every case: --options="--seed 1"')
    parser.add_argument(
        "--order", type=int, default=30, help="of the reduced model (default: 30; 0 skips it)"
    )
    arguments = parser.parse_args()
    if arguments.order and not find_spec("pymor"):
        sys.exit("the comparison needs pyMOR: pip install -c constraints.txt pymor, or pass --order 0")
    cases = list(arguments.cases)
    for name, options in GRIDS if arguments.grids else ():
        cases.append(f"{shlex.quote(str(data_folder() / 'power' / name))}.mat {options}")
    for case in cases or GALLERY:
        measure(f"{case} {arguments.options}", arguments.order)
