"""Turn a command line into a batch job, and refuse now what would fail after hours in a queue."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any

from lsopt.cli.arguments import RESUMABLE_COMMANDS, build_parser
from lsopt.cluster import jobs, script
from lsopt.cluster.jobs import Job
from lsopt.cluster.memory import require_room, size_of
from lsopt.cluster.resources import Resources, parse_time
from lsopt.cluster.schedulers import Scheduler, find_scheduler
from lsopt.model.errors import InputError
from lsopt.model.settings import Settings
from lsopt.parallel.layout import require_layout
from lsopt.run import runs
from lsopt.run.preparation import Prepared, prepare
from lsopt.run.sharing import is_shareable
from lsopt.store import journal
from lsopt.store.checkpoint import Checkpoint
from lsopt.store.folder import RunFolder

_UNSTORED = ("group_size", "json", "verbose")
"""Options that a checkpoint does not keep, so that `resume` must be given them again."""


def submit(
    arguments: Sequence[str | os.PathLike[str]],
    *,
    scheduler: str | None = None,
    nodes: int = 1,
    ranks: int | None = None,
    time: str | None = None,
    account: str | None = None,
    partition: str | None = None,
    memory: str | None = None,
    modules: Sequence[str] = (),
    launcher: str = "auto",
    directives: Sequence[str] = (),
    warn_before: str | None = None,
    dry_run: bool = False,
) -> Job:
    """Run an lsopt command as a batch job, after checking its options and its problem.

    The job solves the problem as it is read now, whatever becomes of its files.

    Args:
        arguments: `stabilize`, `solve` or `resume` and what follows, as in ["stabilize", "plate.mat",
            "--out", "plate"].
        scheduler: `slurm`, `pbs` or `local`; by default the one found.
        nodes: The number of nodes.
        ranks: MPI ranks on all nodes together; by default one on each.
        time: The wall time of one job, such as "30m" or "12h". A Slurm or PBS job queues itself again until
            the run is done.
        account: The account to charge.
        partition: Slurm's partition, or PBS's queue.
        memory: For each node, such as "16G".
        modules: Environment modules to load first.
        launcher: What starts the ranks: `auto`, `mpiexec` or `srun`.
        directives: More lines for the scheduler, such as "--qos=long", without #SBATCH or #PBS.
        warn_before: How long before its wall time the run is told to stop; by default "2m".
        dry_run: Whether to write the script and queue nothing.
    """
    if isinstance(arguments, str) or not arguments or arguments[0] not in RESUMABLE_COMMANDS:
        raise InputError(f"a job's arguments must begin with one of {', '.join(RESUMABLE_COMMANDS)}")
    options = vars(build_parser().parse_args([str(word) for word in arguments]))
    inner_ranks = options.pop("ranks", nodes if ranks is None else ranks)
    if ranks not in (None, inner_ranks):
        raise InputError(f"the job has {ranks} ranks, but its command asks for {inner_ranks}")
    inner_launcher = options.pop("launcher", launcher)
    if launcher not in ("auto", inner_launcher):
        raise InputError(f"the job's launcher is {launcher}, but its command asks for {inner_launcher}")
    resources = Resources(
        nodes=nodes,
        ranks=inner_ranks,
        seconds=None if time is None else parse_time(str(time)),
        account=account,
        partition=partition,
        memory=memory,
        modules=_several(modules),
        launcher=inner_launcher,
        directives=_several(directives),
        warn_before=None if warn_before is None else parse_time(str(warn_before), "warn-before"),
    )
    Settings(**_among(options, Settings))
    require_layout(resources.ranks, options.get("group_size"), options.get("backend", "auto"))
    chosen = find_scheduler(scheduler)
    _require_served(chosen, resources)

    command, overwrite = options.pop("command"), options.pop("overwrite", False)
    reread, is_begun = options.pop("reread", True), False
    if command == "resume":
        folder, planned = RunFolder(options.pop("run")), None
        if not (is_begun := folder.holds_run()) and not folder.awaits_beginning():
            raise folder.nothing_to_resume()
        if not is_begun and options.keys() & {"good", "bad"}:
            raise InputError(f"{folder.path} has no checkpoint yet: change its problem file, and submit that")
        stored = journal.newest_checkpoint(folder, InputError)[1] if is_begun else journal.recover(folder)
        needs = None if stored is None else _memory(stored, options, chosen, resources, dry_run)
    else:
        problem, out = options.pop("problem"), options.pop("out", None)
        place = {name: options.pop(name) for name in _UNSTORED if name in options}
        planned, options = prepare(command, problem, options), place
        needs = _memory(planned, options, chosen, resources, dry_run)
        folder = RunFolder.numbered(problem) if out is None else RunFolder(out)
    folder = RunFolder(folder.path.absolute())
    # The files are read now. Only a dry run, which changes no checkpoint, leaves their edits to the job.
    options["reread"] = reread and is_begun and dry_run
    text = script.compose(chosen, resources, folder, _flags(options))
    jobs.require_idle(folder)
    if overwrite and dry_run and folder.holds_run():
        raise InputError(f"{folder.path} holds a run, which a dry run does not replace: choose another --out")
    if is_begun:
        runs.revise(folder, options.get("good", {}), options.get("bad", {}), reread, dry_run)
    if planned is None:
        folder.lock()
    else:
        folder.create(overwrite)
    try:
        if planned is not None:
            runs.submit(folder, planned, resources.ranks)
        with folder.replacing(folder.script) as temporary:
            temporary.write_bytes(os.fsencode(text))
            with suppress(OSError):
                temporary.chmod(temporary.stat().st_mode | 0o100)
        job = None if dry_run else jobs.enqueue(chosen, folder)
    finally:
        folder.unlock()
    return Job(
        run=str(folder.path),
        scheduler=chosen.name,
        job_id=job,
        script=str(folder.script),
        log=str(folder.log),
        memory=needs,
    )


def _several(texts: Sequence[str]) -> tuple[str, ...]:
    return (texts,) if isinstance(texts, str) else tuple(texts)


def _require_served(scheduler: Scheduler, asked: Resources) -> None:
    """Refuse what the scheduler would pass over in silence."""
    is_for_a_queue = asked.nodes > 1 or asked.account or asked.partition or asked.memory or asked.directives
    if scheduler.name == "local" and is_for_a_queue:
        raise InputError(
            "a local job has one node, and no account, partition, memory or directive: use --scheduler"
        )
    if scheduler.name != "slurm" and asked.launcher == "srun":
        raise InputError(f"the launcher srun is Slurm's, and this job's scheduler is {scheduler.name}")
    if scheduler.name != "slurm" and asked.warn_before and not asked.seconds:
        raise InputError("--warn-before needs --time, since only Slurm tells a job of its wall time")
    scheduler.require_directives(asked.directives)


def _memory(
    run: Prepared | Checkpoint, options: dict[str, Any], scheduler: Scheduler, asked: Resources, dry_run: bool
) -> int:
    """The estimate for the fullest node. A dry run asks the scheduler nothing."""
    has = asked.memory_bytes or (None if dry_run else scheduler.node_memory(asked))
    solver = options.get("solver", run.settings.solver)
    size = size_of(run.problem, is_shareable(run.problem, run.settings))
    return require_room(size, asked, has or math.inf, options.get("group_size"), solver)


def _among(options: dict[str, Any], record: Any) -> dict[str, Any]:
    return {field.name: options[field.name] for field in fields(record) if field.name in options}


def _flags(options: dict[str, Any]) -> list[str]:
    """Invert the parser."""
    flags = []
    for key, value in options.items():
        name = key.replace("_", "-")
        if isinstance(value, dict):
            flags += [f"--{name}={spec}={new}" for spec, new in value.items()]
        else:
            flags.append(
                f"--{name}" if value is True else f"--no-{name}" if value is False else f"--{name}={value}"
            )
    return flags
