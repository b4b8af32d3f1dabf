"""Independent computations and small plants that several test files use."""

import importlib.util
import io
import json
import os
import shutil
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import replace
from fractions import Fraction
from unittest import mock

import numpy as np
from scipy import linalg, sparse

from lsopt import Plant
from lsopt.cli.arguments import BATCH_COMMANDS
from lsopt.cli.main import main
from lsopt.methods.registry import METHODS
from lsopt.search.multistart import advance, global_search, next_batch

LSOPT = (sys.executable, "-P", "-m", "lsopt")

ENVIRONMENT = dict(os.environ)
"""For child processes. It is copied before MPI starts in this one, whose variables would confuse them."""


def has_mpi():
    return bool(shutil.which("mpiexec") and importlib.util.find_spec("mpi4py"))


def lsopt(*arguments, cwd=None, alone=False, **variables):
    """Run the command line to its end.

    A new process spends a second on imports, so a command gets one only if it is to run `alone`, has
    variables of its own, or starts other programs.
    """
    words = list(map(str, arguments))
    ranks = words[words.index("--ranks") + 1] if "--ranks" in words else "1"
    if alone or variables or ranks != "1" or words[0] in BATCH_COMMANDS:
        environment = ENVIRONMENT | variables
        return subprocess.run(
            [*LSOPT, *words], cwd=cwd, env=environment, capture_output=True, text=True, timeout=240
        )
    streams = [io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2)]
    with (
        chdir(cwd or "."),
        redirect_stdout(streams[0]),
        redirect_stderr(streams[1]),
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
        mock.patch.dict(os.environ),
        mock.patch("gc.freeze"),  # It would keep the garbage of other tests.
    ):
        try:
            code = main(words)
        except SystemExit as stop:  # --help and --version
            code = stop.code
    return subprocess.CompletedProcess(words, code, *(each.buffer.getvalue().decode() for each in streams))


def lsopt_json(*arguments, code=0, **options):
    done = lsopt(*arguments, "--json", **options)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)


def full(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def rational(matrix):
    """The same numbers as fractions, for exact arithmetic."""
    return np.vectorize(Fraction, otypes=[object])(full(matrix))


def is_definite(M):
    """By elimination, for a matrix of fractions."""
    return not len(M) or (M[0, 0] > 0 and is_definite(M[1:, 1:] - np.outer(M[1:, 0], M[0, 1:]) / M[0, 0]))


def closed_loop_eigenvalues(plant, controller=None):
    """Rightmost first, from the pencil in (x, z, u, y), so that nothing is inverted on the way."""
    n, m, p = plant.states, plant.inputs, plant.outputs
    E = np.eye(n) if plant.E is None else full(plant.E)
    if controller is None:
        values = linalg.eigvals(full(plant.A), None if plant.E is None else E)
    elif plant.E is None and not plant.D.any():
        c = controller
        values = linalg.eigvals(
            np.block([[full(plant.A) + plant.B @ c.D @ plant.C, plant.B @ c.C], [c.B @ plant.C, c.A]])
        )
    else:
        c, k, Z = controller, controller.order, np.zeros
        A = np.block(
            [
                [full(plant.A), Z((n, k)), plant.B, Z((n, p))],
                [Z((k, n)), c.A, Z((k, m)), c.B],
                [Z((m, n)), c.C, -np.eye(m), c.D],
                [plant.C, Z((p, k)), plant.D, -np.eye(p)],
            ]
        )
        values = linalg.eigvals(A, linalg.block_diag(E, np.eye(k), Z((m + p, m + p))))
    values = values[np.abs(values) < 1e10]
    return values[np.lexsort((-values.imag, -values.real.round(9)))]


def abscissa(plant, controller=None):
    return closed_loop_eigenvalues(plant, controller).real.max()


def characteristic(plant, controller, s):
    """The characteristic matrix in (x, z, u, y) at each point, straight from the equations."""
    n, m, p, c, s = plant.states, plant.inputs, plant.outputs, controller, np.asarray(s)[:, None, None]

    def total(name, undelayed):
        terms = [
            full(getattr(d, name)) * np.exp(-s * d.tau) for d in plant.delays if getattr(d, name) is not None
        ]
        return full(undelayed) + sum(terms) + 0 * s

    into, out_of = (1 if tau is None else np.exp(-s * tau) for tau in (plant.input_delay, plant.output_delay))
    out_of = np.swapaxes(out_of + 0 * s, 1, 2)
    x, z, u, y = np.split(np.arange(n + c.order + m + p), np.cumsum([n, c.order, m]))
    delta = np.zeros((s.size, y[-1] + 1, y[-1] + 1), complex)
    for rows, columns, block in (
        (x, x, s * total("H", np.eye(n) if plant.E is None else plant.E) - total("A", plant.A)),
        (x, u, -total("B", plant.B) * into),
        (z, z, s * np.eye(c.order) - c.A),
        (z, y, -c.B),
        (u, z, -c.C),
        (u, y, -c.D),
        (u, u, np.eye(m)),
        (y, x, -out_of * total("C", plant.C)),
        (y, u, -out_of * total("D", plant.D) * into),
        (y, y, np.eye(p)),
    ):
        delta[:, rows[:, None], columns] = block
    return delta


def winding_count(plant, controller, line, size):
    """The roots in a box of this half-height and width right of the line, by brute force."""
    t = np.linspace(0, 1, 3000)
    path = np.concatenate(
        [
            size + 1j * size * t[::10],
            size + (line - size) * t[::10] + 1j * size,
            line + 1j * size * (1 - t) ** 2,
        ]
    )
    phases = np.unwrap(np.angle(np.linalg.slogdet(characteristic(plant, controller, path))[0]))
    return round((phases[-1] - phases[0]) / np.pi)


def laplacian(n):
    """u_xx on (0, 1), with zero at both ends."""
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr") * (n + 1) ** 2


def laplacian_eigenvalues(n):
    return -4 * (n + 1) ** 2 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2


def rod(n, growth=15.0):
    """An unstable rod with one heater and two thermometers."""
    x = np.arange(1, n + 1) / (n + 1)

    def bump(centre):
        return np.exp(-(((x - centre) / 0.1) ** 2))

    A = laplacian(n) + growth * sparse.eye_array(n)
    return Plant(A, bump(0.3), np.array([bump(0.4), bump(0.8)]) / n)


def random_plant(seed, n=5, m=2, p=2):
    random = np.random.default_rng(seed)
    return Plant(*(random.standard_normal(shape) for shape in ((n, n), (n, m), (p, n))))


def run_multistart(method, objective, space, seed, starts=None, projected=False):
    """A whole multistart in this process, without the driver's budgets and checkpoints."""
    multistart = stage = global_search(method, space, seed, starts, projected=projected)
    while stage is not None:
        runners = list(stage.runners)
        for i in range(len(runners)):
            while runners[i].running:
                runners[i] = advance(runners[i], METHODS[method], objective, space)
        multistart = replace(stage, runners=tuple(runners))
        stage = next_batch(space, multistart)
    return multistart
