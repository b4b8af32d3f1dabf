"""The papers' methods on the papers' examples."""

import json
from itertools import islice, pairwise

import numpy as np
import pytest
from support import winding_count

import lsopt
from lsopt.methods.registry import METHODS
from lsopt.model.errors import InputError
from lsopt.model.family import Family, Term
from lsopt.model.objective import Jet, Space, Surfaces
from lsopt.model.records import flatten, rebuild
from lsopt.problems import papers

pytestmark = pytest.mark.filterwarnings("error")

LIN_FAN_X, LIN_FAN_VALUE = np.array([0.14867145915551, -0.38655872292658]), 3.96924962356182

RESOLVED = 10 * np.sqrt(np.finfo(float).eps)
"""Within about √ε of a smooth minimum the value changes by a rounding error, so the last bit decides whether
a method that must descend takes its next step."""

# The eigenvalues are x₁ ± i and x₂ − x₁ + 3x₁² + x₂² + x₂⁴/4 ± 2i, whose real parts meet on a curved ridge.
RIDGE = Family(
    np.kron(np.diag([1, 2]), [[0, 1], [-1, 0]]),
    tuple(
        Term(variables, np.diag(np.repeat(weights, 2)))
        for variables, weights in {
            1: [1, -1],
            2: [0, 1],
            (1, 1): [0, 3],
            (2, 2): [0, 1],
            (2,) * 4: [0, 0.25],
        }.items()
    ),
)


class Abscissa:
    """Of a small family. It keeps the points that it is asked for."""

    def __init__(self, family):
        self.family, self.points = family, []

    def jet(self, x):
        first = np.zeros((x.size, self.family.states, self.family.states))
        for i, weight, matrix in self.family.derivatives(x):
            first[i] += weight * matrix
        return Jet(self.family.matrix(x), first, lambda u, v: self.family.curvature(x, u, v))

    def evaluate(self, x):
        self.points.append(x)
        jet = self.jet(x)
        roots, V = np.linalg.eig(jet.F)
        order = [k for k in np.argsort(-roots.real) if roots[k].imag >= 0]
        gradients = np.einsum("kp,ipq,qk->ki", np.linalg.inv(V), jet.first, V)
        return Surfaces(roots[order].real, gradients[order].real)


def iterates(name, objective, start, seed=0, bound=1000.0, between=lambda state: state):
    x = np.array(start, dtype=float)
    space = Space(np.full(x.size, -bound), np.full(x.size, bound), x, np.ones(x.size))
    state = METHODS[name].start(objective, space, x, seed)
    for _ in range(2000):
        yield state
        if state.done:
            return
        state = METHODS[name].step(objective, space, between(state))


def abscissa(family, x):
    return np.linalg.eigvals(family.matrix(np.array(x, dtype=float))).real.max()


def assert_quadratic(states, x, constant):
    errors = [np.linalg.norm(state.x - x) for state in states]
    near = [(before, after) for before, after in pairwise(errors) if RESOLVED < before < 0.2]
    assert len(near) >= 2 and errors[-1] <= RESOLVED
    assert all(after <= max(constant * before**2, RESOLVED) for before, after in near)


@pytest.mark.parametrize(
    ("family", "x", "value", "error"),
    [
        (papers.damped_oscillator(), [2], -1, RESOLVED),
        (papers.polshc_a(), [17.7305096, 206.4428722], -5.9101699, 0.02),
        (papers.one_block(5), np.zeros(4), 0, 0),
        (papers.two_block(5), np.zeros(9), 0, 0),
        (papers.simple_eigs(6), [-1, -2], 3, 1e-12),
        (papers.lin_fan(), [0, 0], 6.960, 5e-4),
        (papers.lin_fan(), LIN_FAN_X, LIN_FAN_VALUE, 1e-12),
    ],
)
def test_the_examples_have_their_published_values(family, x, value, error):
    assert abscissa(family, x) == pytest.approx(value, abs=error)


def test_the_blocks_are_laid_out_as_published():
    expected = [[-1, 1, 2, 3], [1, 0, 0, 0], [2, 0, -1, 0], [3, 0, 0, -1]]
    assert papers.two_block(2).matrix(np.array([1.0, 2, 3])).tolist() == expected
    assert papers.one_block(3).matrix(np.array([2.0, 3])).tolist() == [[-2, 1, 0], [2, 0, 1], [3, 0, 0]]


@pytest.mark.parametrize(
    ("build", "n"), [(papers.one_block, 1), (papers.two_block, 10**9), (papers.simple_eigs, 7)]
)
def test_impossible_sizes_are_refused(build, n):
    with pytest.raises(InputError, match="n must be"):
        build(n)


def test_lin_fan_converges_quadratically_on_its_example():
    states = list(islice(iterates("lin-fan", Abscissa(papers.lin_fan()), [0, 0]), 11))
    assert states[-1].value == pytest.approx(LIN_FAN_VALUE, abs=1e-12)
    assert_quadratic(states, LIN_FAN_X, constant=1)
    assert states[1].value == pytest.approx(5.945, abs=5e-4)  # As in Table 6.1 of the report.


def test_lin_fan_follows_a_curved_ridge_quadratically():
    x2 = min(np.roots([1, 0, 2, 1]), key=lambda root: abs(root.imag)).real
    x1 = np.roots([3, -2, x2 + x2**2 + x2**4 / 4]).min()
    assert_quadratic(list(iterates("lin-fan", Abscissa(RIDGE), [0.3, 0.4])), [x1, x2], constant=1)


def test_lin_fan_is_as_fast_along_a_bound():
    *_, last = islice(iterates("lin-fan", Abscissa(RIDGE), [0.2, 0.2], bound=0.25), 8)
    # The ridge meets the bound in a kink, where the value resolves x to ε and not just to √ε.
    assert last.x == pytest.approx([np.roots([3, -2, -0.25 + 0.25**2 + 0.25**5]).min(), -0.25], abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_lin_fan_is_safe_from_far_away(seed):
    family, random = papers.lin_fan(), np.random.default_rng(seed)
    states = list(iterates("lin-fan", Abscissa(family), 30 * random.standard_normal(2)))
    assert states[-1].done
    assert all(after.value <= before.value for before, after in pairwise(states))
    nearby = states[-1].x + 1e-4 * random.standard_normal((30, 2))
    assert min(abscissa(family, x) for x in nearby) >= states[-1].value


def test_sqp_is_newtons_method_on_a_smooth_surface():
    """The top eigenvalue is √(1 + x²) − 0.6 x, with its minimum at 0.75."""
    family = Family.affine([[0, 1], [1, 0]], [np.diag([0.4, -1.6])])
    assert_quadratic(list(iterates("sqp", Abscissa(family), [0])), [0.75], constant=1)


def test_sqp_without_a_jet_is_slp():
    class FirstOrder:
        evaluate = Abscissa(papers.lin_fan()).evaluate

    slp, sqp = ([state.value for state in iterates(name, FirstOrder(), [0, 0])] for name in ("slp", "sqp"))
    assert sqp == slp


def test_sqp_stabilizes_a_plant_with_a_delay():
    result = lsopt.stabilize("third-order", method="sqp")
    assert result.stable and result.abscissa < -0.05
    plant = lsopt.problems.load("third-order").plant
    assert winding_count(plant, result.controller, 0.9 * result.abscissa, 2) == 0


def test_samples_lie_in_the_cube_and_depend_on_the_seed():
    def samples(seed):
        objective = Abscissa(papers.simple_eigs(10))
        list(islice(iterates("gradient-sampling", objective, [1, 0.5, 0, -1], seed, bound=1.0), 2))
        return np.array(objective.points[1:8])

    assert np.abs(samples(0) - [1, 0.5, 0, -1]).max() <= 0.05
    assert np.abs(samples(0)).max() <= 1
    assert (samples(0) == samples(0)).all()
    assert (samples(0) != samples(2**100)).all()


@pytest.mark.parametrize("name", ["sqp", "lin-fan"])
def test_a_stored_state_gives_the_same_bits_with_hessians(name):
    def stored(state):
        arrays = {}
        document = json.loads(json.dumps(flatten(state, arrays)))
        return rebuild(document, {path: array.copy() for path, array in arrays.items()})

    objective = Abscissa(papers.polshc_b())
    plain, resumed = (
        [state.x.tobytes() for state in islice(iterates(name, objective, [1, 2, 3], between=between), 25)]
        for between in (lambda state: state, stored)
    )
    assert resumed == plain


@pytest.mark.parametrize("name", ["sqp", "gradient-sampling", "lin-fan"])
@pytest.mark.parametrize(
    ("family", "minimum", "error"),
    [
        (papers.damped_oscillator(), -1, 1e-5),
        (papers.simple_eigs(), 0, 1e-5),
        (papers.lin_fan(), LIN_FAN_VALUE, 1e-4),
    ],
    ids=["oscillator", "simple", "lin-fan"],
)
def test_solve_finds_the_minimum(name, family, minimum, error):
    result = lsopt.solve(family, method=name, starts=1)
    assert result.status == "converged"
    assert result.value == pytest.approx(minimum, abs=error)
    assert abscissa(family, result.x) == pytest.approx(result.value, abs=1e-6)  # A double root moves by √ε.
