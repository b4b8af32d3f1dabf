"""Examine a given loop."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from lsopt.api.design import FileName, Plants, stabilize
from lsopt.delay.parameter import parameter_of
from lsopt.delay.quadrature import lumped
from lsopt.eigen.modes import Modes
from lsopt.eigen.sharing import stand_in
from lsopt.eigen.system import SMALL
from lsopt.formats.fingerprint import require_same, require_same_problem
from lsopt.formats.source import load_for
from lsopt.model.closing import closed_by
from lsopt.model.controller import Controller, Structure
from lsopt.model.docstrings import completed_from
from lsopt.model.errors import InputError
from lsopt.model.objective_table import EVALUATED_OBJECTIVES
from lsopt.model.plant import Plant
from lsopt.model.problem import AnyProblem, Problem
from lsopt.model.results import DelayMargin, Evaluation, Spectrum
from lsopt.model.settings import Settings, require_choice, require_number
from lsopt.parallel.layout import Layout, all_ranks, laid_out
from lsopt.reporting.terminal import logged
from lsopt.run import root_lists
from lsopt.run.delay_margin import margin_facts, prepared, require_picture, write_picture
from lsopt.run.distributed import for_search, resolved, verified
from lsopt.run.inspection import evaluated, loop_modes, small_for, start_of
from lsopt.run.preparation import in_time_of, with_commands_of, with_zero_modes
from lsopt.run.requests import controller_for, wanted_of
from lsopt.run.sharing import in_shares, may_share
from lsopt.run.zero_modes import accounted, declaring, leaving_out, noticed
from lsopt.tasks.assembly import require_supported
from lsopt.tasks.listing import loop_facts
from lsopt.tasks.solvers import sparse_states


@completed_from(stabilize)
def spectrum(
    problem: Plants,
    *,
    controller: Any = None,
    count: int | None = None,
    right_of: float | None = None,
    rectangle: Sequence[float] | None = None,
    zeros: bool = False,
    zero_modes: int | None = None,
    backend: str = "auto",
    solver: str = "auto",
    comm: Any = None,
    group_size: int | None = None,
    verbose: bool = False,
) -> Spectrum:
    """Find the rightmost eigenvalues of the open or the closed loop, and say whether it is stable.

    In discrete time, the modulus takes the place of the real part.

    Args:
        problem: As for `stabilize`; for an open loop, also the matrix A alone.
        controller: What closes the loop: a Controller, a Result, a gain matrix, a file or a run's folder.
        count: How many eigenvalues to list; by default 6.
        right_of: List all with a real part above this instead.
        rectangle: (RE0, RE1, IM0, IM1): list all that lie in it instead.
        zeros: Whether to list the plant's transmission zeros in place of its poles.

    Examples:
        >>> spectrum(Plant([[-1, 0], [0, 2]]), count=1).eigenvalues
        array([2.+0.j])
    """
    began = time.monotonic()
    Settings(backend=backend, solver=solver)
    region = None if rectangle is None else root_lists.as_rectangle(rectangle)
    if region and not (count is None and right_of is None):
        raise InputError("give only one of count, right_of and rectangle")
    if zeros and controller is not None:
        raise InputError(
            "transmission zeros are those of the plant, which feedback does not move: give no controller"
        )

    def loop_of(loaded: AnyProblem) -> tuple[Problem, Controller]:
        loaded = with_zero_modes(loaded, zero_modes)
        if not isinstance(loaded, Problem):
            at_start = loaded.matrix(loaded.start)
            loaded = Problem(Plant(at_start, dt=1.0 if loaded.objective == "radius" else None))
        return closed_by(loaded, controller_for(controller, loaded.plant))

    with all_ranks(comm) as ranks, logged(verbose, ranks), ExitStack() as stack:
        is_open, small, layout = controller is None and not zeros, small_for(backend, solver), None
        (loaded, closing), source = load_for(loop_of, problem, pencil=is_open, defers=ranks.ranks > 1)
        remarks, wanted, K = source.warnings, wanted_of(count, right_of, loaded.plant), closing.gain
        del source  # It may hold whole plants.

        def lay_out() -> Layout:
            return stack.enter_context(
                laid_out(ranks, sparse_states(loaded, small), backend, group_size, solver)
            )

        if not (region or zeros) and may_share(loaded, None, ranks):
            loaded = in_shares(loaded, (layout := lay_out()).team)
        require_same(ranks, plant=tuple(map(stand_in, loaded.plants)), controller=K)
        if region or zeros:
            asked = root_lists.Request(region, zeros, wanted, count is None)
            found = root_lists.listed(
                loaded,
                K,
                asked,
                partial(laid_out, ranks, backend=backend, group_size=group_size, solver=solver),
                small,
                ranks,
            )
            found["warnings"] = (*remarks, *found.get("warnings", ()))
            return Spectrum(**found, ranks=ranks.ranks, seconds=time.monotonic() - began)
        given, plants = declaring(loaded), loaded.plants
        loaded = leaving_out(Problem([lumped(own).plant for own in plants]), None, ranks)
        layout = layout or lay_out()
        each = [
            resolved(own, K, wanted, layout.backend, layout.team.spread)[0]
            if own.distributed
            else loop_modes(plant, K, wanted, small, layout)
            for own, plant in zip(plants, loaded.plants, strict=True)
        ]
        solver = layout.solver_name
        doubts = noticed(given or loaded.plants, each, ranks) if closing.gain.size else ()
    modes = Modes.merged(each)
    beyond = int((modes.leads(modes.with_conjugates()) > wanted.right_of).sum())
    found = loop_facts(each, wanted.count if right_of is None else beyond)
    gapless = found["eigenvalues"].size <= modes.complete_count() and modes.line <= wanted.right_of
    if (
        modes.chain is not None and right_of is None
    ):  # A list that ends early ends at a chain's endless roots.
        gapless &= found["eigenvalues"].size >= wanted.count
    return Spectrum(
        **accounted(found | {"warnings": (*remarks, *doubts)}, given, K),
        complete=modes.check != "none" and gapless,
        backend="lapack" if modes.check in ("dense", "counted") else layout.backend_name,
        solver=solver,
        ranks=ranks.ranks,
        seconds=time.monotonic() - began,
    )


@completed_from(spectrum)
def delay_margin(
    problem: Plants,
    *,
    controller: Any = None,
    delay: int | None = None,
    up_to: float | None = None,
    plot: FileName | None = None,
    zero_modes: int | None = None,
    backend: str = "auto",
    solver: str = "auto",
    comm: Any = None,
    group_size: int | None = None,
    verbose: bool = False,
) -> DelayMargin:
    """Find every window of a delay in which the open or the closed loop is stable.

    Args:
        delay: The number of the delay that changes, from 1: the delayed terms, then the input delays, then
            the output delays. Without it all change in proportion, and the parameter is the longest; a plant
            that has none gets one at its inputs.
        up_to: Where the search ends: by default never, or with several delays at ten times the present value.
        plot: A .png, .svg or .pdf file for the abscissa against the delay.

    Examples:
        >>> found = delay_margin(Plant([[0]], [[1]], [[1]], input_delay=1), controller=[[-1]])
        >>> [round(edge, 6) for edge in found.windows[0]], round(found.margin, 6)
        ([0.0, 1.570796], 0.570796)
    """
    began = time.monotonic()
    Settings(backend=backend, solver=solver)
    if up_to is not None:
        require_number("up_to", up_to, positive=True)
    picture = None if plot is None else require_picture(plot)

    def loop_of(loaded: AnyProblem) -> tuple[Problem, Controller]:
        loaded = with_zero_modes(loaded, zero_modes)
        if not isinstance(loaded, Problem):
            raise InputError("this is a matrix family, not a plant")
        if controller is None and not any(plant.delays or plant.distributed for plant in loaded.plants):
            raise InputError("without a controller, no delay of this plant lies on a loop: give one")
        return closed_by(loaded, controller_for(controller, loaded.plant))

    with all_ranks(comm) as ranks, logged(verbose, ranks):
        (loaded, closing), source = load_for(loop_of, problem, pencil=controller is None)
        require_same(ranks, plant=loaded.plants, controller=closing.gain)
        parameter = prepared(parameter_of(loaded.plants, delay), closing.gain, ranks)
        states = sparse_states(Problem([own.at(1.0) for own in parameter.plants]))
        with laid_out(ranks, states, backend, group_size, solver) as layout:
            found = margin_facts(parameter, closing.gain, up_to, picture is not None, layout)
            found["solver"] = layout.solver_name
        found["warnings"] = (*source.warnings, *found["warnings"])
        margin = DelayMargin(
            **found, backend=layout.backend_name, ranks=ranks.ranks, seconds=time.monotonic() - began
        )
        if picture is not None:
            ranks.decide(lambda: write_picture(margin, picture))
    return margin


@completed_from(spectrum)
def evaluate(
    problem: Plants,
    *,
    controller: Any = None,
    objective: str | None = None,
    epsilon: float | None = None,
    zero_modes: int | None = None,
    backend: str = "auto",
    solver: str = "auto",
    comm: Any = None,
    group_size: int | None = None,
    verbose: bool = False,
) -> Evaluation:
    """Compute an objective of the open or the closed loop, as a design would, and a stable loop's margins.

    Without a controller, specifications are taken at the problem's start.

    Args:
        objective: `specs`, `hinf`, `h2`, `pseudospectral`, `abscissa` or `radius`. The default is the
            problem's specifications, or else the H∞ norm, or without performance channels the abscissa.
        epsilon: For `pseudospectral`: the size of the perturbations.

    Examples:
        >>> from lsopt import Performance
        >>> lag = Plant([[-2]], performance=Performance([[1]], [[3]]))
        >>> round(evaluate(lag).value, 9), round(evaluate(lag, objective="h2").value, 9)
        (1.5, 1.5)
    """
    began = time.monotonic()

    def loop_of(loaded: AnyProblem) -> tuple[Problem, Controller, Settings]:
        loaded = with_zero_modes(loaded, zero_modes)
        if not isinstance(loaded, Problem):
            raise InputError("this is a matrix family, not a plant")
        chosen = objective or _usual_objective(loaded)
        require_choice("objective", chosen, EVALUATED_OBJECTIVES)
        if chosen == "specs" and not loaded.specs:
            raise InputError("this plant has no specifications")
        settings = Settings(chosen, epsilon=epsilon, backend=backend, solver=solver)
        loaded = in_time_of(chosen, loaded)
        given = start_of(loaded) if controller is None and chosen == "specs" else controller
        loaded, closing = closed_by(
            with_commands_of(given, loaded), controller_for(given, loaded.plant), chosen
        )
        require_supported(loaded := replace(loaded, structure=Structure()), settings)
        return loaded, closing, settings

    with all_ranks(comm) as ranks, logged(verbose, ranks):
        (loaded, closing, settings), source = load_for(loop_of, problem, pencil=controller is None)
        require_same_problem(ranks, loaded)
        require_same(ranks, controller=closing.gain)
        given, loaded = (
            declaring(loaded),
            leaving_out(for_search(loaded, closing.gain, ranks), settings, ranks),
        )
        small = SMALL if settings.objective == "specs" else small_for(backend, solver)
        with laid_out(ranks, sparse_states(loaded, small), backend, group_size, solver) as layout:
            is_closed = controller is not None or settings.objective == "specs"
            found = evaluated(loaded, closing, settings, layout, given, is_closed)
            found["solver"] = layout.solver_name
            found = verified(found, given, loaded, closing, settings.objective, layout.backend)
    found["warnings"] = (*source.warnings, *found.get("warnings", ()))
    return Evaluation(
        objective=settings.objective,
        **accounted(found, given, closing.gain),
        backend=layout.backend_name,
        ranks=ranks.ranks,
        seconds=time.monotonic() - began,
    )


def _usual_objective(problem: Problem) -> str:
    if problem.specs:
        return "specs"
    if any(plant.performance is not None for plant in problem.plants):
        return "hinf"
    return "abscissa" if problem.plant.dt is None else "radius"
