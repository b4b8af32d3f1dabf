"""Seeded random retarded and neutral systems, and a judge of their spectra that shares no code with lsopt.

The delays run from 1e-3 to 100, and the rates of one system span up to 1e4.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.special import lambertw, wrightomega

from lsopt import Delay, Plant

KINDS = ("modes", "cascade", "neutral cascade", "predictor", "retarded", "neutral")

MAX_TURNS = 1e4
"""Of the fastest rate times the longest delay, where the truth is a winding count with even steps."""


@dataclass
class Case:
    kind: str
    A: np.ndarray
    late: dict
    """The matrix of x(t − τ) for each τ."""
    neutral: tuple | None = None
    """τ and the matrix of x'(t − τ)."""
    roots: np.ndarray | None = None
    """The leading roots off the chain, if they are known in closed form."""

    @property
    def plant(self):
        delays = [Delay(tau, M) for tau, M in self.late.items()]
        if self.neutral:
            delays.append(Delay(self.neutral[0], H=self.neutral[1]))
        return Plant(self.A, delays=delays)

    @property
    def chain(self):
        if not self.neutral:
            return -np.inf
        return np.log(np.abs(linalg.eigvals(self.neutral[1])).max()) / self.neutral[0]


def random_case(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    taus, stiffness = 10 ** random.uniform(-3, 2, 3), 10 ** random.uniform(0, 4)
    if kind == "predictor":
        return _predictor(random, taus[0], stiffness)
    if kind in ("retarded", "neutral"):
        return _dense(random, kind, taus[: random.integers(1, 4)], stiffness)
    return _blocks(random, kind, taus, stiffness)


def _lambert_roots(pole, c, tau):
    """Of s = pole + c e^(−sτ), on the branches around the principal one."""
    k, exponent = np.arange(-40, 41), np.log(c * tau + 0j) - pole * tau
    exponent = exponent.real + 1j * np.angle(np.exp(1j * exponent.imag))
    if abs(exponent.real) > 500:
        return pole + wrightomega(exponent + 2j * np.pi * k) / tau
    roots = pole + lambertw(np.exp(exponent), k, tol=1e-14) / tau
    return roots[np.isfinite(roots)]


def _mixed(random, case):
    Q = linalg.qr(random.standard_normal(case.A.shape))[0]
    case.A, case.late = Q @ case.A @ Q.T, {tau: Q @ M @ Q.T for tau, M in case.late.items()}
    return case


def _blocks(random, kind, taus, stiffness):
    """Real and complex modes with a delayed sink each: mixed by a rotation, or in a cascade with copies."""
    blocks, roots = [], []
    for rate in [stiffness, *stiffness ** random.uniform(0, 1, random.integers(0, 3))]:
        pole = rate * (random.uniform(-1, 0.1) + 1j * random.integers(2) * random.uniform(0.1, 1))
        c, tau = abs(pole.real) * random.uniform(-1.3, 1.1), random.choice(taus)
        block = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]] if pole.imag else [[pole.real]])
        for _ in range(1 if kind == "modes" else random.integers(1, 4)):
            blocks.append((block, c, tau))
            roots += [_lambert_roots(mu, c, tau) for mu in linalg.eigvals(block)]
    A = linalg.block_diag(*(block for block, _, _ in blocks))
    sinks, delays = np.repeat([row[1:] for row in blocks], [len(row[0]) for row in blocks], axis=0).T
    case = Case(
        kind, A, {tau: np.diag(sinks * (delays == tau)) for tau in set(delays)}, None, np.hstack(roots)
    )
    if kind == "modes":
        return _mixed(random, case)
    owner = np.repeat(np.arange(len(blocks)), [len(row[0]) for row in blocks])
    for M in (A, *case.late.values()):
        M += (owner[:, None] > owner) * random.standard_normal(A.shape)
    if kind == "neutral cascade":
        # The first block's equations, times 1 + h e^(−sτ): a chain on a vertical line.
        (block, c, own), tau, first = blocks[0], 10 ** random.uniform(-3, 2), np.diag(owner == 0)
        h = random.choice([-1, 1]) * random.uniform(0.05, 1.1)
        case.late |= {tau: h * first @ A, tau + own: h * c * first}
        case.neutral = tau, h * first
    return case


def _predictor(random, tau, stiffness):
    """A plant with a late input, its model, and feedback from the model's state: finitely many roots."""
    n = random.integers(1, 4)
    P = -np.diag(stiffness ** random.uniform(0, 1, n)) + np.triu(random.standard_normal((n, n)), 1)
    b, c = random.standard_normal((2, n, 1))
    loop, zero = random.uniform(-3, 3) * b @ c.T, np.zeros((n, n))
    # The states are the plant's, the model's and the delayed model's; u = k (y + y_model − y_delayed).
    drive = np.hstack([loop, loop, -loop])
    A = linalg.block_diag(P, P, P) + np.vstack([0 * drive, drive, 0 * drive])
    late = np.vstack([drive, np.hstack([zero] * 3), drive])
    case = Case("predictor", A, {tau: late}, None, np.hstack([linalg.eigvals(M) for M in (P, P, P + loop)]))
    return _mixed(random, case) if random.integers(2) else case


def _dense(random, kind, taus, stiffness):
    n = random.integers(1, 5)
    rates = min(stiffness, MAX_TURNS / taus.max()) ** random.uniform(0, 1, (n, 1))
    A = rates * (random.standard_normal((n, n)) / n - random.uniform(0.5, 2) * np.eye(n))
    late = {tau: rates * random.standard_normal((n, n)) * random.uniform(0.1, 1) / np.sqrt(n) for tau in taus}
    H = random.standard_normal((n, n))
    H *= random.uniform(0.05, 1.1) / np.abs(linalg.eigvals(H)).max()
    return Case(kind, A, late, (taus[0], H) if kind == "neutral" else None)


def _matrices(case, s):
    """I + H e^(−sτ), and A + Σ Aⱼ e^(−sτⱼ)."""
    s, (tau, H) = s[:, None, None], case.neutral or (0.0, 0 * case.A)
    return np.eye(len(H)) + H * np.exp(-s * tau), case.A + sum(
        M * np.exp(-s * t) for t, M in case.late.items()
    )


def winding_count(case, line, budget=1e6):
    """The roots right of a line beyond the chain, by the phase of det Δ; None if it takes too long."""
    n, (tau, H) = len(case.A), case.neutral or (0.0, 0 * case.A)
    circle = np.exp(-line * tau + 2j * np.pi * np.arange(256) / 256)[:, None, None]
    inverse = 1 / np.linalg.svd(np.eye(n) + H * circle, compute_uv=False).min()
    sizes = linalg.norm(case.A, 2) + sum(linalg.norm(M, 2) * np.exp(-line * t) for t, M in case.late.items())
    top, longest = 2 * inverse * sizes + abs(line), max(tau, *case.late)
    if not top * longest * n < budget:
        return None

    def logarithm(omega):
        mass, rest = _matrices(case, line + 1j * omega)
        sign, size = np.linalg.slogdet((line + 1j * omega)[:, None, None] * mass - rest)
        return size + 1j * np.angle(sign)

    grid = np.union1d(np.linspace(0, top, int(2 * top * longest * n) + 500), np.geomspace(1e-6, top, 500))
    phase = 0.0
    for first in range(0, grid.size - 1, 50_000):
        omega = grid[first : first + 50_001]
        values = logarithm(omega)
        for _ in range(60):
            steps = np.angle(np.exp(1j * np.diff(values.imag)))
            split = np.flatnonzero(
                np.convolve(np.hypot(steps, np.diff(values.real)) > 0.8, [1, 1, 1], "same")
            )
            if split.size == 0:
                break
            middles = (omega[split] + omega[split + 1]) / 2
            omega, values = (
                np.insert(omega, split + 1, middles),
                np.insert(values, split + 1, logarithm(middles)),
            )
        else:
            return None
        phase += steps.sum()
    # From here on, around to the real axis, no eigenvalue of either factor of Δ/s circles zero.
    s = complex(line, top)
    (mass,), (rest,) = _matrices(case, np.array([s]))
    factors = np.hstack([linalg.eigvals(M) for M in (mass, np.eye(n) - linalg.solve(mass, rest) / s)])
    return round((n * np.angle(s) + np.angle(factors).sum() - phase) / np.pi)


def faults(case, found):
    """What is untrue in a spectrum, and whether the truth could be had in full."""
    wrong, listed, chain = [], found.eigenvalues, case.chain
    unit, is_known = 1 / max(case.late), True

    def right_of(line):
        nonlocal is_known
        total = winding_count(case, line) if case.roots is None else int((case.roots.real > line).sum())
        is_known &= total is not None
        return total

    if found.stable is not None:
        unstable = 1 if chain >= 0 else right_of(0.0)
        if unstable is not None and found.stable != (unstable == 0):
            wrong.append("verdict")
    if found.check == "none":
        return wrong, is_known
    if case.neutral and abs(found.chain_abscissa - chain) > 1e-8 * max(abs(chain), unit):
        wrong.append("chain")
    slack = found.abscissa_error + 1e-7 * max(abs(found.abscissa), unit)
    if case.roots is not None:
        if abs(found.abscissa - max(chain, case.roots.real.max())) > slack:
            wrong.append("abscissa")
    else:
        mass, rest = _matrices(case, listed)
        terms = np.abs(listed) * linalg.norm(mass, axis=(1, 2)) + linalg.norm(rest, axis=(1, 2))
        residuals = np.linalg.svd(listed[:, None, None] * mass - rest, compute_uv=False)[:, -1]
        if (residuals > 1e-7 * (terms + linalg.norm(case.A))).any():
            wrong.append("root")
        if not found.complete and right_of(
            max(found.abscissa + slack, chain + 0.05 / case.neutral[0] if case.neutral else chain)
        ):
            wrong.append("abscissa")
    if found.complete and listed.size == 0:
        wrong.append("list")
    elif found.complete:
        line = listed.real.min() + 1e-6 * max(abs(listed.real.min()), unit) + found.abscissa_error
        if line < chain or right_of(line) not in (None, (listed.real > line).sum()):
            wrong.append("list")
    return wrong, is_known
