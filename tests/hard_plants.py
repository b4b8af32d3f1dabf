"""Seeded plants that are hard for an eigensolver, and whose spectra are known in closed form.

Each family takes a random generator and a rough number of states, and returns A, E and the finite
eigenvalues. `hard_plant` then puts the plant in bad units and shuffles it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lsopt import Plant, spectrum

EPS = np.finfo(float).eps


def band(n, below, middle, above):
    return sparse.diags_array(
        [float(below), float(middle), float(above)], offsets=[-1, 0, 1], shape=(n, n)
    ).tocsr()


def eye(n):
    return sparse.eye_array(n, format="csr")


def springs(n):
    """The matrix of a chain that is held at both ends, and its eigenvalues."""
    return band(n, -1, 2, -1), 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2


def free_springs(n):
    S = band(n, -1, 2, -1).tolil()
    S[0, 0] = S[-1, -1] = 1
    return S.tocsr(), 4 * np.sin(np.arange(n) * np.pi / (2 * n)) ** 2


def spread(random, low, high):
    return 10 ** random.uniform(low, high)


def sign(random):
    """Negative for one plant in four, which makes it unstable."""
    return random.choice([1.0, 1.0, 1.0, -1.0])


def quadratic(d, k):
    """The roots of s² + d s + k, without cancellation."""
    d, k = np.broadcast_arrays(d + 0j, k + 0j)
    root = np.sqrt(d * d - 4 * k)
    large = -(d + np.where((d.conj() * root).real >= 0, root, -root)) / 2
    return np.append(large, k / np.where(large == 0, 1, large))


def first_order(M, D, K):
    A = sparse.block_array([[None, eye(K.shape[0])], [-K, -D]], format="csr")
    return A, None if M is None else sparse.block_diag([eye(K.shape[0]), M], format="csr")


def rayleigh(random, squares):
    """α and β that damp the first mode by 0.01% to 10%, or now and then drive it."""
    first = np.sqrt(squares[squares > 0].min())
    return sign(random) * spread(random, -4, -1) * first, spread(random, -4, -1) / first


def growing(random, A, E, values):
    """Moved so that the abscissa is a small share of what it was, on either side of the axis."""
    lead = values.real.max()
    growth = -lead - sign(random) * abs(lead) * spread(random, -3, 0)
    return A + growth * (eye(A.shape[0]) if E is None else E), E, values + growth


def fine_beam(random, n):
    S, mu = springs(n // 2)
    scale = (n // 2 + 1.0) ** 4
    alpha, beta = rayleigh(random, squares := scale * mu**2)
    K = scale * (S @ S)
    return *first_order(None, alpha * eye(n // 2) + beta * K, K), quadratic(alpha + beta * squares, squares)


def steel_bar(random, n):
    """Linear elements with a consistent mass, in SI units."""
    (S, mu), stiffness, mass = springs(n // 2), 2.1e7 * n, 0.785 / n
    alpha, beta = rayleigh(random, squares := stiffness * mu / (mass * (1 - mu / 6)))
    M, K = mass * (eye(n // 2) - S / 6), stiffness * S
    return *first_order(M, alpha * M + beta * K, K), quadratic(alpha + beta * squares, squares)


def rotor(random, n):
    """A spinning shaft, whose inner damping drives it above the first critical speed."""
    (S, mu), turn = springs(max(n // 4, 2)), sparse.csr_array([[0.0, -1], [1, 0]])
    (alpha, beta), spin = np.abs(rayleigh(random, mu)), np.sqrt(mu[0]) * spread(random, -1, 0.7)
    D = sparse.kron(alpha * eye(mu.size) + beta * S, eye(2)) + 0.2 * spin * sparse.kron(eye(mu.size), turn)
    K = sparse.kron(S, eye(2) + beta * spin * turn)
    return *first_order(None, D, K), quadratic(alpha + beta * mu + 0.2j * spin, mu * (1 + 1j * beta * spin))


def travelling_string(random, n):
    """Each mode's Toeplitz determinant is a quartic in λ."""
    m, speed, beta = n // 2, spread(random, -2, -0.3), spread(random, -4, -2)
    k, g, stretch = (m + 1.0) ** 2, speed * (m + 1), 1 - speed**2
    D, K = band(m, -beta * k - g, 2 * beta * k, -beta * k + g), stretch * k * band(m, -1, 2, -1)
    values = []
    for angle in np.arange(1, (m + 1) // 2 + 1) * np.pi / (m + 1):
        P, s = np.polynomial.Polynomial, np.polynomial.Polynomial([0, 1])
        spring = k * P([stretch, beta])
        quartic = (
            s**4 + 4 * s**2 * spring + 4 * (np.sin(angle) * spring) ** 2 + 4 * (np.cos(angle) * g * s) ** 2
        )
        roots = quartic.roots().astype(complex)
        leader = roots[roots.real.argmax()]
        for _ in range(3 if angle < 1 else 0):
            leader -= quartic(leader) / quartic.deriv()(leader)
        values.append(leader)
    return *first_order(None, D, K), np.array(values)


def free_chain(random, n):
    S, mu = free_springs(n // 2)
    alpha, beta = rayleigh(random, mu)
    alpha *= random.integers(2)  # Without it, the rigid motion is a Jordan block.
    return *first_order(None, alpha * eye(n // 2) + beta * S, S), quadratic(alpha + beta * mu, mu)


def pinned_chain(random, n):
    """Some masses are held by Lagrange multipliers on their positions (index 3) or by stiff springs."""
    m = max(n // 2, 6)
    pins = np.unique(random.integers(1, m - 1, 1 + m // 100))
    mu = np.concatenate([springs(size)[1] for size in np.diff([-1, *pins, m]) - 1 if size])
    (alpha, beta), S, G = rayleigh(random, mu), springs(m)[0], eye(m)[pins]
    D, values = alpha * eye(m) + beta * S, quadratic(alpha + beta * mu, mu)
    if random.integers(3) == 0:
        stiff = G.T @ G * spread(random, 24, 30)
        return *first_order(None, D + beta * stiff, S + stiff), np.append(values, -1 / beta)
    A = sparse.block_array([[None, eye(m), None], [-S, -D, G.T], [G, None, None]], format="csr")
    return A, sparse.diags_array(np.append(np.ones(2 * m), np.zeros(pins.size))), values


def tied_chains(random, n):
    """Two chains whose masses are joined by rigid bars (index 3)."""
    (S, mu), ratio = springs(m := max(n // 5, 2)), spread(random, -2, 2)
    alpha, beta = rayleigh(random, squares := 3 * mu / (1 + ratio))
    M, K = sparse.block_diag([eye(m), ratio * eye(m)]), sparse.block_diag([S, 2 * S])
    G = sparse.hstack([eye(m), -eye(m)])
    A = sparse.block_array([[None, eye(2 * m), None], [-K, -alpha * M - beta * K, G.T], [G, None, None]])
    return A, sparse.block_diag([eye(2 * m), M, 0 * eye(m)]), quadratic(alpha + beta * squares, squares)


def bedded_chain(random, n):
    """The lowest frequencies crowd at the edge of a band."""
    (S, mu), bed = springs(n // 2), spread(random, -1, 2)
    alpha, beta = sign(random) * spread(random, -3, -1), spread(random, -2, 0)
    A, E = first_order(None, alpha * eye(n // 2) + beta * S, S + bed * eye(n // 2))
    return A, E, quadratic(alpha + beta * mu, mu + bed)


def convection(random, n):
    """Upwind differences on a line or a square, at Péclet numbers up to 300."""
    is_square = n > 30 and random.integers(2)
    m = round(np.sqrt(n)) if is_square else n
    above, below = 1.0, 1 + spread(random, 0, 2.5) / (m + 1)
    line = band(m, below, -above - below, above)
    values = -((np.sqrt(below) - 1) ** 2) - np.sqrt(below) * springs(m)[1]
    if is_square:
        line, values = sparse.kronsum(line, -springs(m)[0]), np.subtract.outer(values, springs(m)[1]).ravel()
    return growing(random, line, None, values)


def held_plate(random, n):
    """Bilinear elements, whose boundary is held by a penalty, by a tiny mass, or by algebraic equations."""
    m = max(round(np.sqrt(n)), 4)
    S, mu = springs(m)[0], springs(m - 2)[1]
    M, rates = eye(m) - S / 6, mu / (1 - mu / 6)
    edge = np.pad(np.zeros((m - 2, m - 2)), 1, constant_values=1).ravel()
    A, E, values = growing(
        random, -sparse.kron(S, M) - sparse.kron(M, S), sparse.kron(M, M), -np.add.outer(rates, rates).ravel()
    )
    inside, rim = sparse.diags_array(1 - edge), sparse.diags_array(edge)
    if (kind := random.integers(3)) == 0:
        return A - spread(random, 20, 40) * rim, E, values
    return inside @ A - rim, inside @ E + (kind - 1) * spread(random, -300, -15) * rim, values


def bare_ladder(random, n):
    """An RC ladder in which every second node has no capacitor (index 1)."""
    m, g, c = max(n // 2, 2), spread(random, -6, 0), spread(random, -12, -3)
    E = sparse.diags_array(c * (np.arange(2 * m + 1) % 2))
    return growing(random, -g * springs(2 * m + 1)[0], E, -g / (2 * c) * springs(m)[1])


def floating_ladder(random, n):
    """Capacitors join the nodes but none the ground, so that E is singular without a zero row."""
    (S, mu), g, c = free_springs(n), spread(random, -4, 0), spread(random, -12, -3)
    conductance, leak = g * S @ S, g * spread(random, -6, -2)
    return growing(random, -conductance - leak * eye(n), c * S, -(g * mu[1:] ** 2 + leak) / (c * mu[1:]))


def driven_line(random, n):
    """A lossy LC line with voltage sources across its end capacitors (index 2)."""
    m, L, C = max(n // 2, 4), spread(random, -9, -3), spread(random, -12, -6)
    mu = springs(m - 2)[1]
    step, ends = sparse.eye_array(m - 1, m) - sparse.eye_array(m - 1, m, k=1), eye(m)[[0, m - 1]]
    r, g = np.sqrt(L / C) * spread(random, -2, 0) / m, np.sqrt(C / L) * spread(random, -2, 1)
    A = sparse.block_array(
        [[-g * step.T @ step, -step.T, ends.T], [step, -r * eye(m - 1), None], [-ends, None, None]]
    )
    E = sparse.diags_array(np.repeat([C, L, 0], [m, m - 1, 2]))
    return growing(random, A, E, np.append(quadratic(r / L + g * mu / C, (r * g + 1) * mu / (L * C)), -r / L))


def mixed_descriptor(random, n):
    """Heat flow, a fast pole and a block of index 1 to 3, with some equations and states rotated together."""
    index = random.integers(1, 4)
    (S, mu), fast = springs(max(n - index - 1, 2)), -sign(random) * spread(random, 1, 9 / index)
    A = sparse.block_diag([[[1.0]], eye(index), -S], format="csr")
    E = sparse.block_diag([[[1 / fast]], sparse.eye_array(index, k=1), eye(mu.size)], format="csr")
    left, right = (
        sparse.block_diag([np.linalg.qr(random.standard_normal((index + 2,) * 2))[0], eye(mu.size - 1)])
        for _ in range(2)
    )
    return left @ A @ right, left @ E @ right, np.append(-mu, fast)


def platoon(random, n):
    """Each car follows the one ahead and, in half of the plants, heeds the one behind less."""
    m, behind, b = n // 2, random.integers(2) * spread(random, -0.3, 0), sign(random) * spread(random, -1, 0)
    L = band(m, -1, 1 + behind, -behind)
    mu = (1 - np.sqrt(behind)) ** 2 + np.sqrt(behind) * springs(m)[1]
    if random.integers(2):
        return *first_order(None, b * eye(m), L), quadratic(b, mu)
    return *first_order(None, b * L, L), quadratic(b * mu, mu)


def cascade(random, n):
    """Like tanks in a row, each feeding the next."""
    stages = random.integers(2, max(n // 3, 3)) if random.integers(2) else 2
    S, mu = springs(max(n // stages, 1))
    feed = sparse.kron(sparse.eye_array(stages, k=-1), spread(random, -1, 2) * eye(mu.size))
    return growing(random, feed - sparse.kron(eye(stages), S), None, -mu)


def ring(random, n):
    """A directed ring, or a torus, of agents that follow their neighbours and leak a little."""
    is_torus = n > 30 and random.integers(2)
    m = round(np.sqrt(n)) if is_torus else n
    ahead = sparse.eye_array(m, k=1) + sparse.eye_array(m, k=1 - m)
    back, turns = random.uniform(0, 1), np.expm1(2j * np.pi * np.arange(m) / m)
    A, values = ahead + back * ahead.T - (1 + back) * eye(m), turns + back * turns.conj()
    if is_torus:
        A, values = sparse.kronsum(A, A), np.add.outer(values, values).ravel()
    leak = sign(random) * spread(random, -6, -1)
    return A - leak * eye(A.shape[0]), None, values - leak


def sampled(random, n):
    """Another family after a step of the trapezoidal rule, or of Euler's implicit one."""
    A, E, values = (convection, steel_bar, bare_ladder, cascade, ring)[random.integers(5)](random, n)
    E, weight = eye(A.shape[0]) if E is None else E, random.choice([0.55, 1])
    h = spread(random, -3, -0.5) / max(abs(values[values.real.argmax()]), np.median(np.abs(values)) / 100)
    values = np.append(values, -1e200 / h if E.diagonal().min() == 0 else [])
    return (
        E + (1 - weight) * h * A,
        E - weight * h * A,
        (1 + (1 - weight) * h * values) / (1 - weight * h * values),
    )


def shift_register(random, n):
    """A filter behind a delay line or, with feedback around the line, eigenvalues on a circle."""
    pole, A = 1 - sign(random) * spread(random, -4, -0.5), sparse.eye_array(n, k=-1, format="lil")
    if random.integers(2) or n * abs(np.log(pole)) > 5:
        A[-1, -1] = pole
        return A.tocsr(), None, np.array([pole, 0])
    A[0, -1] = pole**n
    return A.tocsr(), None, np.array([pole])


FAMILIES = {
    "structures": (
        fine_beam,
        steel_bar,
        rotor,
        travelling_string,
        free_chain,
        pinned_chain,
        tied_chains,
        bedded_chain,
    ),
    "convection": (convection, held_plate),
    "descriptor": (bare_ladder, floating_ladder, driven_line, mixed_descriptor),
    "networks": (platoon, cascade, ring),
    "discrete": (sampled, shift_register),
}
KINDS = [(group, family) for group, families in FAMILIES.items() for family in families]


@dataclass(frozen=True)
class Case:
    group: str
    name: str
    plant: Plant
    gain: np.ndarray | None
    leader: complex
    """The rightmost eigenvalue or, in discrete time, the largest."""


def hard_plant(seed, states):
    """Seeds take the families in turn. The closed loop under `gain` is the plant whose spectrum is known."""
    random, (group, family) = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    A, E, values = family(random, states)
    is_discrete, n = group == "discrete", A.shape[0]
    name, left, right = family.__name__, eye(n), eye(n)
    if random.integers(2):
        name, time = f"{name}, bad units", 1 if is_discrete else spread(random, -6, 6)
        A, values, units = time * A, time * values, 10 ** random.uniform(-5, 5, (2, n))
        left, right = (
            sparse.diags_array(1 / units[0] if E is None else units[1]),
            sparse.diags_array(units[0]),
        )
    if random.integers(2):
        name, orders = f"{name}, shuffled", [random.permutation(n) for _ in range(2)]
        left, right = eye(n)[orders[E is not None and random.integers(2)]] @ left, right @ eye(n)[orders[0]].T
    A, E = sparse.csr_array(left @ A @ right), None if E is None else left @ E @ right
    leader, dt = (
        values[(np.abs(values) if is_discrete else values.real).argmax()],
        1.0 if is_discrete else None,
    )
    if random.integers(4):
        return Case(group, name, Plant(A, E=E, dt=dt), None, leader)
    # Feedback puts back half of one entry.
    entries = A.tocoo()
    k = random.integers(entries.nnz)
    B, C, gain = eye(n)[[entries.row[k]]].T, eye(n)[[entries.col[k]]], entries.data[k] / 2
    return Case(
        group, f"{name}, closed", Plant(A - gain * B @ C, B, C, E=E, dt=dt), np.array([[gain]]), leader
    )


def faults_of(case, **options):
    """The spectrum, and what is wrong with it."""
    found = spectrum(case.plant, controller=case.gain, count=1, **options)
    is_discrete, faults = case.plant.dt is not None, []
    value, truth = (found.radius, abs(case.leader)) if is_discrete else (found.abscissa, case.leader.real)
    if found.stable is not None and found.stable != (truth < is_discrete):
        faults.append("false verdict")
    # The closed form is rounded too.
    if found.check != "none" and not abs(value - truth) <= found.abscissa_error + 8 * EPS * abs(case.leader):
        faults.append("outside its error")
    return found, faults
