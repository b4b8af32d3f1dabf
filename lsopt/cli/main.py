"""The entry point: from arguments to an exit code."""

import gc
import os
import shlex
import socket
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from lsopt.cli import output
from lsopt.cli.arguments import BATCH_COMMANDS, PARALLEL_COMMANDS, RESUMABLE_COMMANDS, build_parser
from lsopt.model.errors import InputError, LsoptError
from lsopt.model.options import BAD_INPUT, FAILED, STOPPED
from lsopt.parallel import launch, rank, signals


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # Starting threads that stay idle costs time.
    warnings.showwarning = _show_warning
    comm = None
    try:
        options = vars(build_parser().parse_args(arguments))
        command = options.pop("command")
        if command in PARALLEL_COMMANDS:
            ranks, launcher = options.pop("ranks", None), options.pop("launcher", "auto")
            if ranks is not None and ranks < 1:
                raise InputError(f"--ranks must be 1 or more, not {ranks}")
            rank.settle(ranks)
            if (ranks or 1) > 1 and not rank.is_launched():
                return _conclude(launch.run_on_ranks(ranks, arguments, launcher))
        # A scheduler's signal may come while the libraries load, and must not kill the run even then.
        with signals.listening() if command in RESUMABLE_COMMANDS else nullcontext():
            try:
                function = _load(command)
                if command in PARALLEL_COMMANDS:
                    options["comm"] = comm = rank.world()
            except Exception as error:
                if not rank.is_launched():
                    raise
                return _fail_alone(error)
            code = output.run(function, options)
    except KeyboardInterrupt:
        code = _complain("interrupted", STOPPED)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 0
    except LsoptError as error:
        code = _complain(f"error: {error}", BAD_INPUT if isinstance(error, InputError) else FAILED)
    except MemoryError:
        code = _complain("error: out of memory; share the matrix with --ranks and --group-size", FAILED)
    except Exception:
        code = _complain(f"internal error:\n{traceback.format_exc()}", FAILED)
    if comm is not None:
        sys.stdout.flush()
        comm.Barrier()  # mpiexec ends all ranks once one exits with a code other than 0.
        if rank.LAUNCHED in os.environ:  # So an answer such as 75 goes round it.
            if rank.is_first():
                rank.tell(code=code)
            return 0
    return code


def _conclude(ending: launch.Ending) -> int:
    """Say what became of the ranks, here and to `lsopt status`."""
    from lsopt.store.folder import RunFolder

    if ending.fault is None:
        return ending.code
    advice = ""
    if ending.run is not None and (folder := RunFolder(ending.run)).holds_run():
        folder.note(error=ending.fault)
        advice = f"\nThe last checkpoint is whole. To go on: lsopt resume {shlex.quote(ending.run)}"
    return _complain(f"error: {ending.fault}{advice}", ending.code)


def _fail_alone(error: Exception) -> int:
    """Before the ranks have met, none knows whether the first has failed too, so each speaks for itself."""
    code = BAD_INPUT if isinstance(error, InputError) else FAILED
    why = error if isinstance(error, LsoptError) else f"{type(error).__name__}: {error}"
    sys.stderr.write(f"lsopt: error: rank {rank.number()} on {socket.gethostname()} cannot start: {why}\n")
    rank.tell(code=code)
    return code


def _load(command: str) -> output.Command:
    if command in BATCH_COMMANDS:
        from lsopt.cli import batch

        return batch.COMMANDS[command]
    gc.disable()  # Imports leave next to no garbage, and the search for it takes a fifth of their time.
    try:
        from lsopt.cli import commands
    finally:
        gc.freeze()
        gc.enable()
    return commands.COMMANDS[command]


def _complain(message: str, code: int) -> int:
    if rank.is_first():
        print(f"lsopt: {message}", file=sys.stderr, flush=True)
    return code


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _complain(f"warning: {message}", 0)
