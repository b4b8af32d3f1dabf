"""How much memory a job needs on each node, judged before it waits in a queue."""

import math
import warnings
from typing import NamedTuple

from scipy import sparse

from lsopt.cluster.resources import Resources
from lsopt.eigen.fill import SLOWER, Fill, fill_of
from lsopt.eigen.pencil import FITTING
from lsopt.model.errors import InputError
from lsopt.model.matrices import Matrix
from lsopt.model.problem import AnyProblem, Problem
from lsopt.parallel.layout import default_group_size
from lsopt.tasks.solvers import sparse_states

GB = 1e9

LEAST_BYTES = 40e6
"""What Python with NumPy and SciPy takes in each rank, apart from the libraries' shared pages."""

LEAST_VECTORS = 20
"""The smallest Arnoldi basis."""

FACTORIZATIONS = 2
"""A design holds those of its two full eigensolves."""


class Size(NamedTuple):
    """What a problem's memory depends on."""

    states: int
    """Of the sparse solves."""
    stored: int
    """The bytes of the state matrices, which every rank holds unless they are shared."""
    fill: Fill
    is_shared: bool = False
    """Whether a rank of a group may keep only its rows."""


def size_of(problem: AnyProblem, is_shared: bool) -> Size:
    matrices = [plant.A for plant in problem.plants] if isinstance(problem, Problem) else []
    states = sparse_states(problem)
    fill = fill_of(max(matrices, key=_nbytes)) if states and matrices else Fill(0.0, 0.0)
    return Size(states, sum(map(_nbytes, matrices)), fill, is_shared)


def rank_bytes(size: Size, group_size: int, solver: str = "auto", available: float = math.inf) -> float:
    """The cost model of docs/benchmarks.md, with the larger factors of a three-dimensional body.

    A rank has `available` bytes. By default, factors that do not fit those give way to multigrid.
    """
    millions = size.states / 1e6
    own = (0.12 + 0.7 * millions * (not size.is_shared)) * GB
    planar = (0.12 + 5.5 * millions * (1 + math.log10(millions) / 6)) * GB if millions else 0.0
    is_cheap = size.fill.work <= SLOWER and size.fill.nbytes < FITTING * group_size * available
    is_factored = solver == "direct" or (solver == "auto" and is_cheap)
    return own + max(planar - own, FACTORIZATIONS * size.fill.nbytes * is_factored) / group_size


def require_room(size: Size, resources: Resources, has: float, group_size: int | None, solver: str) -> int:
    """Estimate the bytes of the fullest node, which `has` so many.

    The estimate can be off severalfold, so it only warns. What is certain to be needed can refuse.
    """
    each = resources.ranks_per_node
    group = group_size or default_group_size(size.states, resources.ranks, has / each, each)
    widest = group_size or resources.ranks
    stored = size.stored / widest if size.is_shared else size.stored
    least = each * (LEAST_BYTES + stored + 8 * LEAST_VECTORS * size.states / widest)
    likely = max(least, each * rank_bytes(size, group, solver, has / each))
    advice = "ask for more --memory or --nodes, or fewer --ranks"
    if group < resources.ranks and size.states:
        advice += ", or a larger --group-size"
    job = f"with {each} of its ranks on a node of {has / GB:.3g} GB, this job"
    if least > has:
        raise InputError(f"{job} cannot fit, since it needs over {least / GB:.3g} GB there: {advice}")
    if likely > has:
        warnings.warn(f"{job} may not fit, since it needs about {likely / GB:.3g} GB: {advice}", stacklevel=3)
    return round(likely)


def _nbytes(A: Matrix) -> int:
    return int(A.data.nbytes if sparse.issparse(A) else A.nbytes)
