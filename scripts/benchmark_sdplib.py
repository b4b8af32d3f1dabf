"""Solve SDPLIB problems through the command line, and compare with their published optima.

FOLDER holds the `.dat-s` files and `optimal.csv`, with the columns `name` and `optimal_value`.
"""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
from pathlib import Path

TOLERANCE = 1e-3


def solve(path: Path, method: str) -> dict:
    with tempfile.TemporaryDirectory() as run:
        words = "solve", path, "--method", method, "--json", "--out", run
        finished = subprocess.run([sys.executable, "-m", "lsopt", *words], capture_output=True, text=True)
    if finished.returncode > 1:
        sys.exit(f"{path.name}: {finished.stderr}")
    return json.loads(finished.stdout)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all")
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()
    rows = csv.DictReader((arguments.folder / "optimal.csv").read_text().splitlines())
    optima = {row["name"]: row["optimal_value"] for row in rows}

    print(
        "| Problem | Published | Found | Relative error | Evaluations | Seconds |\n|---|---|---|---|---|---|"
    )
    missed = False
    for name in arguments.names or optima:
        result = solve(arguments.folder / f"{name}.dat-s", arguments.method)
        solved, infeasible = result["status"] == "converged", "infeasible" in optima[name]
        if solved and not infeasible:
            error = abs(result["value"] / float(optima[name]) - 1)
            figures = f"{float(optima[name]):.7g} | {result['value']:.7g} | {error:.0e}"
            missed |= error > TOLERANCE
        else:
            figures = f"{optima[name]} | `{result['status']}` |"
            missed |= solved or not infeasible
        print(f"| {name} | {figures} | {result['evaluations']} | {result['seconds']:.1f} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
