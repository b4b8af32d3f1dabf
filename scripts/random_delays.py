"""Judge `spectrum` on seeded random retarded and neutral systems. A wrong or missing answer exits 1."""

import os
import runpy
import sys
import time
from collections import Counter
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from measuring import parser_for

import lsopt

if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=500)
    options = parser.parse_args()
    systems = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "delay_systems.py"))
    tally, seconds = Counter[str](), []
    for seed in range(options.first, options.first + options.count):
        case, began = systems["random_case"](seed), time.process_time()
        try:
            found = lsopt.spectrum(case.plant)
        except Exception as error:
            tally["errors"] += 1
            print(f"seed {seed}, {case.kind}: {error!r}", flush=True)
            continue
        seconds.append(time.process_time() - began)
        wrong, is_known = systems["faults"](case, found)
        notes = {
            "wrong": bool(wrong),
            "unchecked": found.check == "none",
            "undecided": found.stable is None,
            "judged in part": not is_known,
            "error over 1%": (found.abscissa_error or 0) > 0.01 * abs(found.abscissa or 0),
            "over 5 s": seconds[-1] > 5,
        }
        tally.update(names := [name for name, holds in notes.items() if holds])
        if names:
            print(f"seed {seed}, {case.kind}: {', '.join(names + wrong)}; {seconds[-1]:.1f} s", flush=True)
    print(f"{options.count} systems: {dict(tally)}; {sum(seconds):.0f} CPU s, {max(seconds):.1f} at most")
    sys.exit(bool(tally["wrong"] or tally["errors"]))
