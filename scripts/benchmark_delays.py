"""Measure the figures for plants with delays. Run it with the project's Python, on an idle machine.

benchmark_delays.py roots     beside tdcpy, which must be installed for this alone
benchmark_delays.py designs   ten seeds of each small example, and 500 single starts of SLP
benchmark_delays.py large     40,000 and 100,000 states; HF2D_IS3 if LSOPT_DATA is set
"""

import os
import statistics
import tempfile
import timeit
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measuring import command, parser_for, plant_file, unit_seconds
from scipy.io import savemat
from scipy.special import lambertw

import lsopt


def roots() -> None:
    import tdcpy

    print("states  roots  lsopt (ms)  tdcpy (ms)  ratio")
    for n, repeats in ((3, 50), (100, 3)):
        A = (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) * ((n + 1) / np.pi) ** 2

        def ours(A: np.ndarray = A) -> np.ndarray:
            plant = lsopt.Plant(A, delays=[lsopt.Delay(1.0, -2 * np.eye(len(A)))])
            return lsopt.spectrum(plant, right_of=-1).eigenvalues

        def theirs(A: np.ndarray = A) -> np.ndarray:
            system = tdcpy.RDDE(A=np.stack([A, -2 * np.eye(len(A))], axis=2), hA=np.array([0.0, 1.0]))
            return tdcpy.roots(system, r=-1.0)[0]

        np.testing.assert_allclose(np.sort(ours().real), np.sort(theirs().real), atol=1e-7)
        a, b = (1e3 * statistics.median(timeit.repeat(f, number=1, repeat=repeats)) for f in (ours, theirs))
        print(f"{n:6}  {ours().size:5}  {a:10.2f}  {b:10.2f}  {b / a:5.1f}")


def designs() -> None:
    for name, goal in (("third-order", -0.149), ("third-order-minus", -0.187), ("heat-exchanger", -0.0605)):
        results = [lsopt.stabilize(name, seed=seed, tolerance=0) for seed in range(10)]
        values = [result.abscissa for result in results]
        print(
            f"{name}: {sum(value <= goal for value in values)} of 10 seeds reach {goal};"
            f" from {min(values):.5f} to {max(values):.5f},"
            f" {statistics.median(r.seconds for r in results):.1f} s each"
        )
    plant, random = lsopt.problems.load("third-order-minus").plant, np.random.default_rng(0)
    problems = (
        lsopt.Problem(plant, lsopt.Structure(start=random.standard_normal((1, 3)))) for _ in range(500)
    )
    values = [lsopt.stabilize(problem, method="slp", starts=1, tolerance=0).abscissa for problem in problems]
    print(f"slp from 500 standard normal starts: mean {np.mean(values):.4f}, deviation {np.std(values):.4f}")


def large() -> None:
    grid = 200
    name = f"delayed-heat2d:grid={grid}"
    mu = 1.6 - 8 * ((grid + 1) / np.pi * np.sin(np.pi / (2 * grid + 2))) ** 2
    unit = unit_seconds(lsopt.problems.load(name).plant.A)
    for options in ((), ("--count", "1")):
        run = command("spectrum", name, *options)
        error = abs(run.answer["abscissa"] - (mu + lambertw(-2 * np.exp(-mu))).real)
        print(
            f"spectrum {name} {' '.join(options)}: {run}, {run.seconds / unit:.1f} units, error {error:.0e}"
        )
    with tempfile.TemporaryDirectory() as folder:
        plant = lsopt.problems.load("convdiff2d:grid=317").plant
        savemat(Path(folder, "flow.mat"), {"A": plant.A, "B": plant.B, "C": plant.C})
        cases = [(Path(folder, "flow.mat"), 0.02, 1)]
        if "LSOPT_DATA" in os.environ:
            cases += [(plant_file("HF2D_IS3"), 0.1, ranks) for ranks in (1, 2)]
        for path, delay, ranks in cases:
            problem = Path(folder, "late.toml")
            problem.write_text(f"[plant]\nfile = '{path}'\ninput_delay = {delay}\n")
            run = command("stabilize", problem, "--ranks", ranks)
            print(f"{path.stem}, input delay {delay}, {ranks} rank(s): {run}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (roots, designs, large)}
    parser = parser_for(__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
