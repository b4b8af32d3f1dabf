"""Time `lsopt spectrum` on delay systems that defeat plain collocation, in processor seconds.

Each abscissa is compared with a closed form, or with Newton's method on a scalar characteristic function
from a grid of starts. `iss` needs LSOPT_DATA.
"""

import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from measuring import command, data_folder, parser_for, unit_seconds
from scipy import sparse
from scipy.io import loadmat, savemat
from scipy.special import lambertw


def report(name: str, truth: float, text: str, matrices: dict[str, Any], gain: Any = None) -> float:
    """Print a line, and return the seconds. In `text`, @X stands for the matrix X."""
    with tempfile.TemporaryDirectory() as folder:
        problem, options = Path(folder, "loop.toml"), []
        savemat(Path(folder, "m.mat"), matrices)
        for key in matrices:
            text = text.replace(f"@{key}", f'{key[0]} = "m.mat:{key}"')
        problem.write_text("[plant]\n" + text.replace("; ", "\n"))
        if gain is not None:
            savemat(Path(folder, "gain.mat"), gain)
            options = ["--controller", Path(folder, "gain.mat")]
        began = sum(os.times()[2:4])
        run = command("spectrum", problem, *options)
        seconds = sum(os.times()[2:4]) - began
    answer = run.answer
    print(
        f"{name}: {answer['abscissa']:.9g} ({answer['check']}, {len(answer['eigenvalues'])} listed),"
        f" off by {abs(answer['abscissa'] - truth):.0e}; {seconds:.1f} s, {run.megabytes:.0f} MB",
        flush=True,
    )
    return seconds


def lambert(pole: float, c: float, tau: float) -> float:
    """The abscissa of s = pole + c e^(−sτ)."""
    return float(pole + lambertw(c * tau * np.exp(-pole * tau)).real / tau)


def rightmost(f: Callable[[Any], Any], s: Any) -> float:
    """Of the zeros of f that Newton's method reaches from the points s."""
    with np.errstate(all="ignore"):
        for _ in range(30):
            value, h = f(s), 1e-9 * np.abs(s)
            s = s - value * h / (f(s + h) - value)
        return float(s[np.abs(f(s)) < 1e-7].real.max())


def rod(n: int) -> tuple[Any, Any]:
    """The Laplacian on n points, and its eigenvalues."""
    A = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    return sparse.csc_array(A), -4 * ((n + 1) * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))) ** 2


def smith() -> None:
    matrices = {"A": -np.eye(2), "B0": [[0], [1]], "C0": [[1, 1]], "B1": [[1], [0]], "C1": [[0, -1]]}
    text = "@A; @B0; @C0; [[plant.delay]]; tau = 10; @B1; @C1"
    report("Smith predictor", -1, text, matrices, {"A": 0.0, "B": 1.0, "C": -2.0, "D": -2.0})


def chatter() -> None:
    for modes in (200, 1000):
        omega, shape = 200 * np.pi * np.arange(1, modes + 1), np.cos(np.arange(modes))
        width, diagonal = 0.15 * omega[0] ** 2, sparse.diags_array
        cut = sparse.csc_array(width * np.outer(np.r_[0 * shape, shape], np.r_[shape, 0 * shape]))
        A = sparse.bmat([[None, sparse.eye_array(modes)], [-diagonal(omega**2), -diagonal(0.04 * omega)]])

        def f(s: Any, omega: Any = omega, shape: Any = shape, width: float = width) -> Any:
            compliance = (shape**2 / (s[:, None] * (s[:, None] + 0.04 * omega) + omega**2)).sum(axis=1)
            return 1 - width * compliance * (np.exp(-0.1 * s) - 1)

        truth, text = rightmost(f, 1j * np.arange(5, 5000, 5)), "@A0; [[plant.delay]]; tau = 0.1; @A1"
        report(f"chatter, {2 * modes} states", truth, text, {"A0": A - cut, "A1": cut})


def plate() -> None:
    """Heat on a square with a delayed sink, and ten variants of its growth, sink and delay."""
    (line, poles), eye = rod(200), sparse.eye_array(200**2, format="csc")
    variants = np.random.default_rng(0).uniform([10, 0.5, 0.1], [25, 6, 2], (10, 3))
    for growth, sink, tau in [(19, 3, 0.8), *variants]:
        A = sparse.kronsum(line, line) + growth * eye
        truth = max(lambert(poles[0] + pole + growth, -sink, tau) for pole in poles[:4])
        name, text = f"plate {growth:.2f}, {sink:.2f}, {tau:.2f}", f"@A0; [[plant.delay]]; tau = {tau}; @A1"
        seconds = report(name, truth, text, {"A0": A, "A1": -sink * eye})
        print(f"    {seconds / unit_seconds(A, clock=time.process_time):.1f} units")


def stiff() -> None:
    n, tau, gain = 5000, 100.0, -10.0
    (A, poles), k = rod(n), np.arange(1, n + 1)
    weights = 2 / (n + 1) / n * (k % 2) / np.tan(np.pi * k / (2 * n + 2)) ** 2
    truth = rightmost(
        lambda s: 1 - gain * (weights / (s[:, None] - poles)).sum(axis=1) * np.exp(-s * tau),
        1j * np.arange(1, 100) / tau,
    )
    matrices = {"A": A, "B": np.ones((n, 1)), "C": np.ones((1, n)) / n}
    report("rod with a long input delay", truth, f"@A; @B; @C; input_delay = {tau}", matrices, {"K": gain})


def fast() -> None:
    """The loop moves only the slowest mode, far to the left."""
    n = 600
    (A, poles), eye = rod(n), sparse.eye_array(n, format="csc")
    mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))[None] * np.sqrt(2 / (n + 1))
    matrices = {"A0": A + 38 * eye, "B": mode.T, "C": mode, "A1": -eye}
    text = "@A0; @B; @C; input_delay = 0.001; [[plant.delay]]; tau = 5; @A1"
    report("fast loop", lambert(poles[1] + 38, -1, 5), text, matrices, {"K": -500.0})


def iss() -> None:
    given = loadmat(data_folder() / "slicot" / "iss.mat")
    A, B, C = (sparse.csc_array(given[name]).toarray() for name in "ABC")
    poles, V = np.linalg.eig(A)
    residues = np.einsum("ik,kj->kij", C @ V, np.linalg.solve(V, B))
    for gain, tau in ((-1.0, 0.1), (-100.0, 0.1), (-10.0, 1.0), (-100.0, 5.0)):

        def f(s: Any, gain: float = gain, tau: float = tau) -> Any:
            G = np.tensordot(1 / (s[:, None] - poles), residues, 1)
            nearest = s - poles[np.abs(s[:, None] - poles).argmin(axis=1)]
            return nearest * np.linalg.det(np.eye(3) - gain * G * np.exp(-s * tau)[:, None, None])

        truth = rightmost(f, np.r_[poles[poles.imag > 0] + 1e-6, 1j * np.arange(0.1, 70, 0.1)])
        text, matrices = f"@A; @B; @C; input_delay = {tau}", {"A": given["A"], "B": B, "C": C}
        report(f"iss, gain {gain:g}, delay {tau:g}", truth, text, matrices, {"K": gain * np.eye(3)})


if __name__ == "__main__":
    cases = {case.__name__: case for case in (smith, chatter, plate, stiff, fast, iss)}
    parser = parser_for(__doc__)
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    for name in parser.parse_args().only:
        cases[name]()
