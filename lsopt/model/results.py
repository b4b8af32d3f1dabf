"""What lsopt answers. Each field is also a key of the JSON that the command line prints."""

from dataclasses import dataclass

from lsopt.model.controller import Controller
from lsopt.model.matrices import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectrum:
    """The rightmost eigenvalues of a loop."""

    abscissa: float
    """For a neutral system this is the strong abscissa, which is at least `chain_abscissa`."""
    stable: bool | None
    """True only if the check shows it; None if no eigenvalue was found to be unstable, but no check ended."""
    check: str
    """How it is known that no eigenvalue lies further right: `dense`, `covered`, `counted` or `none`."""
    eigenvalues: Array
    """Rightmost first, with both members of each conjugate pair."""
    chain_abscissa: float | None
    """The strong abscissa of a neutral system's chains of roots; None for any other system."""
    complete: bool
    """Whether the check also shows that the list has no gaps."""
    backend: str
    ranks: int
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Obstacle:
    """The mode that limits a design."""

    eigenvalue: complex
    controllable: bool
    observable: bool
    advice: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A design. Every figure describes the full plant with exactly this controller.

    A run that was stopped before it had confirmed any design has no controller, and None for its figures.
    """

    status: str
    """`converged` or `target-reached`; `budget` or `interrupted` if the run can be resumed."""
    objective: str
    method: str
    value: float | None
    target: float | None
    abscissa: float | None
    open_loop_abscissa: float | None
    stable: bool | None
    check: str
    eigenvalues: Array
    chain_abscissa: float | None
    controller: Controller | None
    on_bound: bool
    """Whether a gain has reached `max_gain`, so that a wider bound may give a lower value."""
    obstacle: Obstacle | None
    """Given if the loop is not stable, or if a mode that feedback cannot move sets the abscissa."""
    evaluations: int
    full_solves: int
    backend: str
    ranks: int
    seconds: float
    run: str | None
    """The run's folder."""
