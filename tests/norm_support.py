"""Closed loops with performance channels, and their norms by SLICOT and by brute force."""

from dataclasses import replace

import numpy as np
from conftest import require
from scipy import optimize
from support import full, random_plant

from lsopt import Controller, Performance


def with_channels(plant, seed, w=2, z=3, direct="D11 D12 D21"):
    random, (n, m, p) = np.random.default_rng([seed, 1]), (plant.states, plant.inputs, plant.outputs)
    shapes = {"B1": (n, w), "C1": (z, n), "D11": (z, w), "D12": (z, m), "D21": (p, w)}
    given = {
        name: random.standard_normal(shape) for name, shape in shapes.items() if name in f"B1 C1 {direct}"
    }
    return replace(plant, performance=Performance(**given))


def stable_plant(seed, n=5, margin=0.3, **channels):
    plant = random_plant(seed, n)
    shift = np.linalg.eigvals(plant.A).real.max() + margin
    return with_channels(replace(plant, A=plant.A - shift * np.eye(n)), seed, **channels)


def small_controller(seed, order, size=0.01, pole=-1.0):
    K = size * np.random.default_rng([seed, 2]).standard_normal((2 + order, 2 + order))
    K[2:, 2:] += pole * np.eye(order)
    return Controller.from_gain(K, order)


def channels(plant):
    own = plant.performance
    B1, C1 = full(own.B1), full(own.C1)
    shapes = (len(C1), B1.shape[1]), (len(C1), plant.inputs), (plant.outputs, B1.shape[1])
    direct = zip((own.D11, own.D12, own.D21), shapes, strict=True)
    return B1, C1, *(np.zeros(shape) if M is None else full(M) for M, shape in direct)


def closed_loop(plant, c):
    """E, A, B, C and D from w to z, with the controller's states last."""
    (B1, C1, D11, D12, D21), n, k = channels(plant), plant.states, c.order
    # u and y as maps of (x, z, w).
    u = np.linalg.solve(np.eye(plant.inputs) - c.D @ plant.D, np.hstack([c.D @ plant.C, c.C, c.D @ D21]))
    y = np.hstack([plant.C, np.zeros((plant.outputs, k)), D21]) + plant.D @ u
    S = np.vstack(
        [
            np.hstack([full(plant.A), np.zeros((n, k)), B1]) + plant.B @ u,
            np.hstack([np.zeros((k, n)), c.A, np.zeros((k, B1.shape[1]))]) + c.B @ y,
            np.hstack([C1, np.zeros((len(C1), k)), D11]) + D12 @ u,
        ]
    )
    E, n = np.eye(n + k), n + k
    if plant.E is not None:
        E[: plant.states, : plant.states] = full(plant.E)
    return E, S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:]


def slicot_norm(plant, controller, objective="hinf"):
    try:
        import slycot
    except ImportError:
        slycot = None
    require(slycot, "slycot")
    E, A, B, C, D = closed_loop(plant, controller)
    A, B, time = np.linalg.solve(E, A), np.linalg.solve(E, B), "C" if plant.dt is None else "D"
    sizes = len(A), B.shape[1], len(C)
    if objective == "h2":
        return slycot.ab13bd(time, "H", *sizes, A, B, C, D)
    return slycot.ab13dd(time, "I", "S", "D", *sizes, A, np.eye(len(A)), B, C, D)[0]


def transfer(plant, c, s):
    """From w to z at one point, straight from the equations with their delays."""
    B1, C1, D11, D12, D21 = channels(plant)

    def total(name, undelayed):
        return full(undelayed) + sum(
            full(getattr(d, name)) * np.exp(-s * d.tau) for d in plant.delays if getattr(d, name) is not None
        )

    into, out_of = (
        np.eye(size) if tau is None else np.diag(np.exp(-s * tau))
        for tau, size in ((plant.input_delay, plant.inputs), (plant.output_delay, plant.outputs))
    )
    E = np.eye(plant.states) if plant.E is None else full(plant.E)
    X1, X = np.hsplit(
        np.linalg.solve(s * E - total("A", plant.A), np.hstack([B1, total("B", plant.B)])), [B1.shape[1]]
    )
    K, C = into @ (c.D + c.C @ np.linalg.solve(s * np.eye(c.order) - c.A, c.B)) @ out_of, total("C", plant.C)
    u = np.linalg.solve(np.eye(plant.inputs) - K @ (C @ X + total("D", plant.D)), K @ (C @ X1 + D21))
    return C1 @ X1 + D11 + (C1 @ X + D12) @ u


def highest(function, grid):
    """The maximum of a function, from the five best local maxima on a grid."""
    values = np.array([function(at) for at in grid])
    tops = [i for i in range(1, len(grid) - 1) if values[i - 1] <= values[i] >= values[i + 1]]
    refined = [
        -optimize.minimize_scalar(
            lambda at: -function(at), bounds=grid[[i - 1, i + 1]], method="bounded", options={"xatol": 1e-10}
        ).fun
        for i in sorted(tops, key=lambda i: -values[i])[:5]
    ]
    return max([values.max(), *refined])


def swept_norm(plant, controller, grid):
    return highest(lambda frequency: np.linalg.norm(transfer(plant, controller, 1j * frequency), 2), grid)


def brute_pseudospectral(A, epsilon, E=None, points=200):
    """Bisect on the real part, with a sweep of the smallest singular value along each line."""
    E = np.eye(len(A)) if E is None else E
    poles = np.linalg.eigvals(np.linalg.solve(E, A))
    reach = np.linalg.norm(np.linalg.solve(E, A), 2) + epsilon * np.linalg.norm(np.linalg.inv(E), 2)
    grid = np.unique(np.concatenate([np.linspace(0, reach, points), np.abs(poles.imag)]))

    def excess(x):
        return epsilon + highest(lambda y: -np.linalg.svd(complex(x, y) * E - A, compute_uv=False)[-1], grid)

    return optimize.brentq(excess, poles.real.max(), reach + 1, xtol=1e-11)
