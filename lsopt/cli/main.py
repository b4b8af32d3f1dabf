"""The entry point: from arguments to an exit code."""

import os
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
from lsopt.parallel import launch, signals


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
            ranks = options.pop("ranks", 1)
            if ranks < 1:
                raise InputError(f"--ranks must be 1 or more, not {ranks}")
            if ranks > 1 and not launch.is_launched():
                return launch.run_on_ranks(ranks, arguments)
        # A scheduler's signal may come while the libraries load, and must not kill the run even then.
        with signals.listening() if command in RESUMABLE_COMMANDS else nullcontext():
            function = _load(command)
            if command in PARALLEL_COMMANDS:
                options["comm"] = comm = launch.world()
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
    return code


def _load(command: str) -> output.Command:
    if command in BATCH_COMMANDS:
        from lsopt.cli import batch

        return batch.COMMANDS[command]
    from lsopt.cli import commands

    return commands.COMMANDS[command]


def _complain(message: str, code: int) -> int:
    if launch.is_first():
        print(f"lsopt: {message}", file=sys.stderr, flush=True)
    return code


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _complain(f"warning: {message}", 0)
