"""Try the default designs for the small plants of COMPleib with random errors of 0.1% in their gains.

    LSOPT_DATA=/path/to/data python scripts/benchmark_tolerance.py --seeds 0 1 2

NumPy computes the abscissa of each design, and of its pure optimum, in 1,000 random patterns of signs. The
pure optima, which are what tolerance=0 returns, are also compared with HANSO's.
"""

import time
from collections import Counter
from typing import NamedTuple
from unittest import mock

import numpy as np
from benchmark_compleib import MARGIN, MAX_GAIN
from measuring import parser_for, plant_file, reference
from scipy.io import loadmat
from threadpoolctl import threadpool_limits

import lsopt
from lsopt.model.options import DEFAULT_TOLERANCE
from lsopt.search import retreat

PATTERNS = 1000


class Outcome(NamedTuple):
    abscissa: float
    pure: float
    breaks: bool
    pure_breaks: bool
    warns: bool
    check: str
    added: float
    """The processor time of the tolerance, as a share of that of the pure search."""
    pure_evaluations: int


def design(name: str, seed: int) -> Outcome:
    plant, begin, marks = lsopt.Plant(*map(loadmat(plant_file(name)).get, "ABC")), retreat.begin, []

    def timed(search, *others):
        before = time.process_time()
        after = begin(search, *others)
        marks.extend([before, time.process_time() if after.outcome else None, search.evaluations])
        return after

    began = time.process_time()
    with mock.patch.object(retreat, "begin", timed):
        result = lsopt.stabilize(plant, max_gain=MAX_GAIN, seed=seed)
    before, after, evaluations = marks
    added = ((after or time.process_time()) - before) / (before - began)
    signs = np.random.default_rng(seed).choice([-1, 1], (PATTERNS, plant.inputs, plant.outputs))

    def judged(x):
        K = x.reshape(signs.shape[1:])
        gains = np.concatenate([K[None], K * (1 + DEFAULT_TOLERANCE * np.unique(signs, axis=0))])
        abscissas = [np.linalg.eigvals(plant.A + plant.B @ own @ plant.C).real.max() for own in gains]
        return abscissas[0], bool(abscissas[0] < 0 <= max(abscissas))

    own = result.tolerance
    abscissa, breaks = judged(result.x)
    pure, pure_breaks = judged(own.pure_x) if own and own.pure_x is not None else (abscissa, breaks)
    warns, check = bool(own and not own.met), own.check if own else "unstable"
    return Outcome(abscissa, pure, breaks, pure_breaks, warns, check, added, evaluations)


def summarize(outcomes: list[Outcome], hanso: np.ndarray) -> None:
    stable = [own for own in outcomes if own.abscissa < 0]
    changed = [own for own in stable if own.abscissa != own.pure]
    added = [own.added for own in stable if own.abscissa == own.pure and not own.warns]
    broken, pure = [own for own in stable if own.breaks], np.array([own.pure for own in outcomes])
    print(f"  {len(stable)} stable; {len(broken)} break, of which {sum(own.warns for own in broken)} warn")
    print(f"  {sum(own.pure_breaks for own in stable)} pure optima break; {len(changed)} were changed")
    print(f"  checks: {dict(Counter(own.check for own in stable))}; warnings: {sum(o.warns for o in stable)}")
    if changed:
        losses = [1 - own.abscissa / own.pure for own in changed]
        print(f"  their loss of decay: median {np.median(losses):.1%}, most {max(losses):.1%}")
        print(f"  their added time: median {np.median([own.added for own in changed]):.0%}")
    if added:
        print(f"  the others' added time: median {np.median(added):.1%}, most {max(added):.1%}")
    better, worse = ((side * (hanso - pure) > MARGIN * np.abs(hanso)).sum() for side in (1, -1))
    effort = f"{sum(own.pure_evaluations for own in outcomes):,} evaluations"
    print(f"  pure optima against HANSO: {(pure < 0).sum()} stable, {better} better, {worse} worse, {effort}")


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--plants", nargs="+", metavar="NAME", help="all of them by default")
    parser.add_argument("--each", action="store_true", help="print a line for each plant")
    options, table = parser.parse_args(), reference("small")
    names = options.plants or list(table)
    if unknown := [name for name in names if name not in table]:
        parser.error(f"HANSO's table does not list {', '.join(unknown)}")
    for seed in options.seeds:
        print(f"seed {seed}")
        outcomes = []
        for name in names:
            with threadpool_limits(1):
                outcomes.append(own := design(name, seed))
            if options.each:
                figures = f"{own.pure:>14.6g}{own.abscissa:>14.6g}{own.added:>8.1%}"
                print(f"  {name:<12}{figures}  {own.check}{' breaks' * own.breaks}", flush=True)
        summarize(outcomes, np.array([float(table[name]["hanso"]) for name in names]))


if __name__ == "__main__":
    main()
