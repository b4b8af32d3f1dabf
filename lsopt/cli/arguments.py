"""The grammar of the command line. It loads no numerical library, so that `--help` answers at once."""

import argparse
import re
import tomllib
from typing import Any, NoReturn

from lsopt import __version__
from lsopt.model import objective_table, options
from lsopt.model.errors import InputError

RESUMABLE_COMMANDS = ("stabilize", "solve", "resume")
PARALLEL_COMMANDS = (*RESUMABLE_COMMANDS, "spectrum", "delay-margin", "evaluate")
BATCH_COMMANDS = ("submit", "status", "cancel")

PROBLEM_HELP = "a matrix file, FILE:STRUCT, a .toml problem file, or a gallery name such as heat2d:grid=100"

CONTROLLER_HELP = "a run's folder, its result.json, or a matrix file with K or with A, B, C and D"
EPSILON_HELP = "for pseudospectral: the size of the perturbations"
LAUNCHER_HELP = "what starts the ranks (default: auto)"
EPILOG = """exit codes: 0 done; 1 done, but not stable, not feasible, unbounded or short of a target;
2 bad input; 70 internal or solver failure; 75 stopped by a signal or a limit, and resumable"""


class Parser(argparse.ArgumentParser):
    """Raises in place of exiting, and leaves out options that were not given, so the API's defaults hold."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings, argument_default=argparse.SUPPRESS, allow_abbrev=False)
        # argparse would take -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        if re.match(r"unrecognized.* --[a-z]+_", message):
            message += "; options are spelled with -, not _"
        raise InputError(f"{message} (see `{self.prog} --help`)")


class _Assignments(argparse.Action):
    """Collects NAME=VALUE, where the value is a number or, for a curve, rows as in a problem file."""

    def __call__(self, parser: Any, namespace: Any, text: Any, flag: str | None = None) -> None:
        name, _, value = text.rpartition("=")
        try:
            parsed = tomllib.loads(f"v = {value}")["v"] if "[" in value else float(value)
        except (ValueError, RecursionError):
            name = ""
        if not name:
            parser.error(f"{flag} takes a specification's name, = and a number, not {text!r}")
        vars(namespace).setdefault(self.dest, {})[name] = parsed


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers with commas between them") from None


def build_parser() -> Parser:
    parser = Parser(
        prog="lsopt",
        description="Stabilize large plants by eigenvalue optimization, with feedback u = +K y.",
        epilog=EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"lsopt {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str) -> Parser:
        sentence = f"{summary[0].upper()}{summary[1:]}."
        epilog = EPILOG if name in RESUMABLE_COMMANDS else None
        sub = commands.add_parser(name, help=summary, description=sentence, epilog=epilog)
        sub.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        if name in PARALLEL_COMMANDS:
            sub.add_argument("--verbose", action="store_true", help="log each decision on standard error")
        return sub

    stabilize = command("stabilize", "design a controller u = +K y for a plant")
    stabilize.add_argument("problem", metavar="PROBLEM", help=PROBLEM_HELP)
    _add_plant(stabilize)
    _add_design(stabilize)
    _add_search(stabilize, objective_table.PLANT_OBJECTIVES)
    _add_budgets(stabilize)
    _add_machine(stabilize)

    solve = command("solve", "meet several specifications, or minimize an eigenvalue of a matrix family")
    solve.add_argument("problem", metavar="PROBLEM", help="a .toml or SDPA .dat-s file, or a gallery name")
    _add_plant(solve)
    _add_design(solve)
    _add_search(solve, (*objective_table.FAMILY_OBJECTIVES, "specs"))
    _add_budgets(solve)
    _add_machine(solve)

    spectrum = command("spectrum", "find the rightmost eigenvalues of the open or closed loop")
    spectrum.add_argument("problem", metavar="PROBLEM", help=PROBLEM_HELP)
    spectrum.add_argument("--controller", metavar="FILE", help=CONTROLLER_HELP)
    which = spectrum.add_mutually_exclusive_group().add_argument
    which("--count", type=int, metavar="K", help=f"the K rightmost (default: {options.DEFAULT_COUNT})")
    which(
        "--right-of",
        type=float,
        metavar="R",
        help="all with a real part above R; in discrete time, a modulus",
    )
    which(
        "--rectangle", type=_numbers, metavar="RE0,RE1,IM0,IM1", help="all in this rectangle, with its edges"
    )
    spectrum.add_argument("--zeros", action="store_true", help="transmission zeros in place of poles")
    _add_plant(spectrum)
    _add_machine(spectrum)

    margin = command("delay-margin", "find the delays for which the open or closed loop is stable")
    add = margin.add_argument
    add("problem", metavar="PROBLEM", help=PROBLEM_HELP)
    add("--controller", metavar="FILE", help=CONTROLLER_HELP)
    add(
        "--delay",
        type=int,
        metavar="I",
        help="change only delay number I, from 1 (default: all in proportion)",
    )
    add("--up-to", type=float, metavar="T", help="the longest to try (default: any; of several, 10 times)")
    add("--plot", metavar="FILE", help="draw the abscissa against the delay, as .png, .svg or .pdf")
    _add_plant(margin)
    _add_machine(margin)

    evaluate = command("evaluate", "compute the margins of a loop, and a norm or another objective")
    evaluate.add_argument("problem", metavar="PROBLEM", help=PROBLEM_HELP)
    evaluate.add_argument("--controller", metavar="FILE", help=CONTROLLER_HELP)
    evaluate.add_argument(
        "--objective",
        choices=objective_table.EVALUATED_OBJECTIVES,
        help="(default: specs if there are any, else hinf if there are channels, else abscissa)",
    )
    evaluate.add_argument("--epsilon", type=float, metavar="E", help=EPSILON_HELP)
    _add_plant(evaluate)
    _add_machine(evaluate)

    resume = command("resume", "go on from a run's checkpoint")
    resume.add_argument("run", metavar="RUN", help="the run's folder")
    reread = "compare with the problem's file, and take new good and bad values from it (default: yes)"
    resume.add_argument("--reread", action=argparse.BooleanOptionalAction, help=reread)
    add = resume.add_argument_group("specifications").add_argument
    for key in ("good", "bad"):
        add(
            f"--{key}",
            action=_Assignments,
            metavar="NAME=VALUE",
            help=f"go on with this {key} value; may be repeated",
        )
    _add_budgets(resume)
    _add_machine(resume)

    _add_job(command("submit", "run a command as a batch job"))
    for name, summary in (("status", "show how a run stands"), ("cancel", "stop a run at a checkpoint")):
        command(name, summary).add_argument("run", metavar="RUN", help="the run's folder")
    report = command("report", "write a page with a run's verdict and plots into its folder")
    report.add_argument("run", metavar="RUN", help="the run's folder")

    export = command("export", "save a run's controller for MATLAB or NumPy")
    export.add_argument("run", metavar="RUN", help="the run's folder, or a result.json")
    export.add_argument("file", metavar="FILE", help="its name ends in .mat or .npz")
    export.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    command("problems", "list the gallery")
    command("doctor", "show the PETSc, SLEPc, MPI and BLAS found, and what to fix")
    return parser


def _add_plant(parser: Parser) -> None:
    add = parser.add_argument_group("plant").add_argument
    add("--zero-modes", type=int, metavar="N", help="leave out N eigenvalues that lie at zero by design")


def _add_design(parser: Parser) -> None:
    add = parser.add_argument_group("controller").add_argument
    add("--order", type=int, metavar="K", help="states of the controller (default: 0, a static gain)")
    add("--start", metavar="FILE", help="begin at this result or gain, whose order may be lower")
    add("--pid-filter", type=float, metavar="T", help="design a PID with this filter time; 0: ideal")
    add(
        "--controller-delay",
        type=float,
        nargs=2,
        metavar=("LO", "HI"),
        help="design the controller's delay too",
    )
    add("--gain-penalty", type=float, metavar="W", help="add W times the sum of the squared gains")
    add(
        "--margin", type=float, metavar="A", help="require this disk margin; 0.5 allows 4.4 dB and 28 degrees"
    )


def _add_search(parser: Parser, objectives: tuple[str, ...]) -> None:
    add = parser.add_argument_group("search").add_argument
    add(
        "--objective",
        choices=objective_table.OBJECTIVES,  # The API says better why one of the others does not fit.
        metavar=f"{{{','.join(objectives)}}}",
        help="what to minimize (default: abscissa, or the problem's own)",
    )
    bound = f"bound on every variable (default: {options.DEFAULT_MAX_GAIN:g}; none if symmetric)"
    add("--max-gain", type=float, metavar="G", help=bound)
    add("--delta", type=float, metavar="D", help="for robust, and the decay-rate BMI: D I <= P <= I")
    add("--epsilon", type=float, metavar="E", help=EPSILON_HELP)
    add("--method", choices=options.METHOD_NAMES, help="the optimizer (default: auto)")
    add("--target", type=float, metavar="V", help="stop once the checked objective is at or below V")
    survives = "stay stable when every gain changes by up to R times itself; 0 for the pure optimum"
    add("--tolerance", type=float, metavar="R", help=f"{survives} (default: {options.DEFAULT_TOLERANCE:g})")
    add("--starts", type=int, metavar="N", help="the number of starting points")
    add("--seed", type=int, metavar="S", help="of the random starts (default: 0)")
    add("--subspace", action=argparse.BooleanOptionalAction, help="optimize on a projection (default: yes)")
    add = parser.add_argument_group("files").add_argument
    add("--out", metavar="RUN", help="the run's folder (default: a new one under runs/)")
    add("--overwrite", action="store_true", help="replace a run that is already in that folder")


def _add_budgets(parser: Parser) -> None:
    add = parser.add_argument_group("budgets").add_argument
    add("--time-limit", type=float, metavar="SECONDS", help="write a checkpoint and stop after this long")
    add("--max-evaluations", type=int, metavar="N", help="likewise, after this many evaluations in all")
    every = f"time between checkpoints (default: {options.DEFAULT_CHECKPOINT_SECONDS:g})"
    add("--checkpoint-every", type=float, metavar="SECONDS", help=every)


def _add_job(parser: Parser) -> None:
    inner = f"after --, the command to run and its arguments: {' or '.join(RESUMABLE_COMMANDS)}"
    parser.add_argument("arguments", nargs=argparse.REMAINDER, metavar="-- COMMAND", help=inner)
    add = parser.add_argument_group("job").add_argument
    add("--scheduler", metavar="slurm|pbs|local", help="who runs the job (default: the one found)")
    add("--nodes", type=int, metavar="N", help="the number of nodes (default: 1)")
    add("--ranks", type=int, metavar="N", help="MPI ranks on all nodes together (default: one on each)")
    add("--time", metavar="T", help="wall time of one job: 30m, 12h, or one of Slurm's forms")
    add("--account", metavar="NAME", help="the account to charge")
    add("--partition", metavar="NAME", help="Slurm's partition, or PBS's queue")
    add("--memory", metavar="SIZE", help="memory of each node, such as 16G")
    add("--module", action="append", dest="modules", metavar="NAME", help="load it first; may be repeated")
    add("--launcher", choices=options.LAUNCHERS, help=LAUNCHER_HELP)
    add(
        "--directive",
        action="append",
        dest="directives",
        metavar="TEXT",
        help="one more #SBATCH or #PBS line, as in --directive=--qos=long; may be repeated",
    )
    add("--warn-before", metavar="T", help="write a checkpoint this long before the wall time (default: 2m)")
    add("--dry-run", action="store_true", help="write and print the script, but queue nothing")


def _add_machine(parser: Parser) -> None:
    add = parser.add_argument_group("machine").add_argument
    add(
        "--backend", choices=options.BACKENDS, help="the sparse solver (default: slepc where it is installed)"
    )
    add("--solver", choices=options.SOLVERS, help="for shifted systems (default: by memory and speed)")
    add("--ranks", type=int, metavar="N", help="start N MPI ranks")
    add("--launcher", choices=options.LAUNCHERS, help=LAUNCHER_HELP)
    add("--group-size", type=int, metavar="G", help="ranks that share one matrix (default: by memory)")
