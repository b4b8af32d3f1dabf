"""Jobs: their scripts, what is refused, the local scheduler, and PBS and Slurm as mocks."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from running import DESIGN, MIDWAY, assert_as_unbroken, design, fault, struck, unbroken, wait_for
from support import ENVIRONMENT, lsopt, lsopt_json

from lsopt import InputError, LsoptError, cancel, resume, status, submit
from lsopt.cli.main import main
from lsopt.cluster import memory, schedulers
from lsopt.cluster.requeue import MAX_IDLE_JOBS, should_requeue
from lsopt.cluster.resources import parse_time
from lsopt.eigen.fill import Fill
from lsopt.store.folder import RunFolder

MOCKS = {
    "qsub": 'echo "$PWD/$1" >"$MOCK/queue"; echo 7.server',
    "qstat": '[ -e "$MOCK/queue" ] && echo "    job_state = Q" || { echo "Unknown Job Id" >&2; exit 153; }',
    "qdel": '[ "$1" = 7.server ] && rm "$MOCK/queue"',
    "sbatch": 'echo "sbatch: error: no such partition" >&2; exit 1',
    "squeue": 'echo "Unable to contact slurm controller" >&2; exit 1',
    "scancel": "exit 1",
    "sinfo": "exit 1",
    "sacct": "exit 1",
    "scontrol": 'echo "$@" >>"$MOCK/scontrol.calls"',
    "module": 'echo "$@" >>"$MOCK/module.calls"; [ "$2" != missing ]',
}


@pytest.fixture(autouse=True)
def mocks(tmp_path, monkeypatch):
    """Every scheduler's commands are mocks, so that no test can reach a real one."""
    folder = tmp_path / "mocks"
    folder.mkdir()
    for name, body in MOCKS.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    variables = {"MOCK": str(folder), "PATH": f"{folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "5"}
    monkeypatch.setattr(os, "environ", ENVIRONMENT | variables | {"SLURM_CONF": "", "SLURM_CONF_SERVER": ""})
    monkeypatch.setattr(schedulers, "_PACKAGED_SBATCH", folder.resolve() / "sbatch")
    monkeypatch.setattr(schedulers, "_SLURM_FILES", [folder / "slurm.conf"])
    monkeypatch.chdir(tmp_path)
    return folder


@pytest.fixture
def run(tmp_path):
    return tmp_path / 'it\'s a "run" $HOME `id` 100%j'


def submit_design(run, *arguments, **options):
    return submit([*DESIGN, "--out", run, *arguments], **options)


def execute(script, **variables):
    """Do what a scheduler does when the job's turn comes."""
    return subprocess.Popen([script], cwd="/", env=os.environ | variables)


def wait_for_end(run):
    wait_for(lambda: status(run).state not in ("queued", "running"), "the job to end")
    return status(run)


REQUEST = {"nodes": 2, "ranks": 7, "time": "1-2", "account": "lab", "partition": "long", "memory": "16G"}


@pytest.mark.parametrize(
    ("scheduler", "expected"),
    [
        (
            "slurm",
            "--nodes=2|--ntasks=7|--time=26:00:00|--account=lab|--partition=long|--mem=16G"
            "|--ntasks-per-node=4|--signal=B:USR1@120|--requeue",
        ),
        (
            "pbs",
            "-l select=2:ncpus=4:mpiprocs=4:mem=16gb|-l place=scatter|-l walltime=26:00:00|-A lab|-q long",
        ),
    ],
)
def test_a_dry_run_writes_the_directives_and_queues_nothing(run, mocks, scheduler, expected):
    job = submit_design(run, scheduler=scheduler, dry_run=True, **REQUEST)
    header = Path(job.script).read_text().partition("\n\n")[0].splitlines()[1:]
    assert set(expected.split("|")) <= {line.partition(" ")[2] for line in header}
    assert not any(character in "".join(header) for character in "'\"$`%")
    assert job.job_id is None
    assert not (mocks / "queue").exists()


def test_directives_and_the_warning_reach_sbatch_as_text(run, mocks):
    (mocks / "sbatch").write_text('#!/bin/sh\nprintf "%s\\n" "$@" >"$MOCK/calls"; echo 12')
    extra = ["--qos long", "-C big", "--comment='$(touch made) b'"]
    job = submit_design(run, scheduler="slurm", directives=extra, warn_before="10m")
    words = set((mocks / "calls").read_text().splitlines())
    assert {"--qos=long", "-Cbig", "--comment=$(touch made) b", "--signal=B:USR1@600"} <= words
    assert {f"#SBATCH {text}" for text in extra} <= set(Path(job.script).read_text().splitlines())


def test_a_layout_that_may_not_fit_the_largest_node_is_warned_of(run, mocks):
    (mocks / "sinfo").write_text("#!/bin/sh\necho 100; echo 400")
    (mocks / "sbatch").write_text("#!/bin/sh\necho 12")
    with pytest.warns(UserWarning, match=r"4 of its ranks on a node of 0\.419 GB.*may not fit"):
        assert submit_design(run, scheduler="slurm", nodes=2, ranks=8).memory > 400 << 20


@pytest.mark.parametrize(
    ("states", "group", "measured"),
    [(10_000, 1, 157), (250_000, 1, 1196), (250_000, 2, 743), (10**6, 1, 5626)],
)
def test_the_estimate_of_memory_is_near_the_benchmarks(states, group, measured):
    size = memory.Size(states, stored=0, fill=Fill(0.0, 0.0))
    assert memory.rank_bytes(size, group) / 1e6 == pytest.approx(measured, rel=0.35)


@pytest.mark.parametrize(
    ("programs", "name"), [(["bsub"], "LSF"), (["bsub", "qsub"], "LSF"), (["qsub", "qconf"], "Grid Engine")]
)
def test_another_scheduler_is_named_and_nothing_runs_on_the_login_node(run, tmp_path, programs, name):
    for program in programs:
        (tmp_path / program).touch(0o755)
    os.environ["PATH"] = str(tmp_path)
    with pytest.raises(InputError, match=f"has {name}, to which lsopt cannot submit"):
        submit_design(run, ranks=64)
    assert not run.exists()


def test_the_command_prints_a_dry_run_and_numbers_its_folder(capsys):
    assert main(["submit", "--dry-run", "--module", "a/1", "--module", "b", "--", *map(str, DESIGN)]) == 0
    printed = capsys.readouterr().out
    assert printed == Path("runs/heat2d-1/job.sh").read_text()
    assert printed.index("module load a/1") < printed.index("module load b")


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90s", 90), ("2d", 172800), ("5", 300), ("5:30", 330), ("1:00:01", 3601), ("1-1:01", 90060)],
)
def test_times_mean_what_they_do_to_slurm(text, seconds):
    assert parse_time(text) == seconds


@pytest.mark.parametrize(
    ("outer", "inner", "complaint"),
    [
        (["--account", "lab\n#PBS -u other"], DESIGN, "account"),
        (["--partition", "long --exclusive"], DESIGN, "partition"),
        (["--memory", "1G:ngpus=8"], DESIGN, "memory"),
        (["--module", "gcc; true"], DESIGN, "module"),
        (["--time", "10\n"], DESIGN, "time"),
        (["--time", "0"], DESIGN, "time"),
        (["--time", "1h", "--warn-before", "60"], DESIGN, "bare number means minutes"),
        (["--scheduler", "pbs", "--warn-before", "5m"], DESIGN, "needs --time"),
        (["--directive=--qos=a\necho"], DESIGN, "one line"),
        (["--directive=qos=a"], DESIGN, "one line of options"),
        (["--directive=--comment='a"], DESIGN, "quotation"),
        (["--scheduler", "slurm", "--directive=--qos=a --array=1-9"], DESIGN, "one job"),
        (["--scheduler", "pbs", "--directive=-J 1-9"], DESIGN, "one job"),
        (["--scheduler", "local", "--directive=--qos=a"], DESIGN, "local job"),
        (["--scheduler", "pbs", "--launcher", "srun"], DESIGN, "Slurm's"),
        (["--launcher", "srun"], [*DESIGN, "--launcher", "mpiexec"], "asks for mpiexec"),
        (["--ranks", "64", "--memory", "1G"], DESIGN, "cannot fit"),
        (["--ranks", "0"], DESIGN, "ranks"),
        (["--nodes", "3", "--ranks", "2"], DESIGN, "3 nodes"),
        (["--scheduler", "lsf"], DESIGN, "scheduler"),
        (["--scheduler", "local", "--account", "lab"], DESIGN, "local job"),
        (["--ranks", "2"], [*DESIGN, "--ranks", 3], "asks for 3"),
        (["--ranks", "3"], [*DESIGN, "--group-size", 2], "divide"),
        ([], [*DESIGN, "--out", "a\n#PBS -u other"], "line break"),
        ([], [*DESIGN, "--starts", 0], "starts"),
        ([], [*DESIGN, "--order", -1], "order"),
        ([], [*DESIGN, "--sarts", 1], "unrecognized"),
        ([], ["stabilize", "missing.mat"], "missing.mat"),
        ([], ["resume", "nowhere"], "nowhere"),
        ([], ["spectrum", "heat2d"], "must begin"),
        ([], [], "must begin"),
    ],
)
def test_bad_input_is_refused_before_anything_is_made(outer, inner, complaint, mocks, tmp_path, capsys):
    assert main(["submit", *outer, "--", *map(str, inner)]) == 2
    assert complaint in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [mocks]
    assert not (mocks / "queue").exists()


@pytest.mark.parametrize("sign", ["file", "variable", "own build"])
def test_the_default_scheduler_is_found_without_running_anything(mocks, monkeypatch, sign):
    os.environ["PATH"] = str(mocks)
    monkeypatch.delattr(subprocess, "run")
    assert schedulers.find_scheduler(None).name == "pbs"
    (mocks / "qsub").unlink()
    with pytest.warns(UserWarning, match="--scheduler slurm"):
        assert schedulers.find_scheduler(None).name == "local"
    if sign == "file":
        (mocks / "slurm.conf").touch()
    elif sign == "variable":
        os.environ["SLURM_CONF"] = "elsewhere.conf"
    else:
        monkeypatch.setattr(schedulers, "_PACKAGED_SBATCH", mocks / "another")
    assert schedulers.find_scheduler(None).name == "slurm"


@pytest.mark.parametrize(
    ("word", "state"),
    [("RESV_DEL_HOLD", "queued"), ("NEW_STATE", "queued"), ("STAGE_OUT", "running"), ("TIMEOUT", None)],
)
def test_a_slurm_job_has_ended_only_if_its_state_says_so(run, mocks, word, state):
    (mocks / "squeue").write_text(f"#!/bin/sh\necho {word}")
    assert schedulers.Slurm().state(RunFolder(run), "12") == state


def test_a_job_is_followed_to_the_cluster_that_took_it(run, mocks):
    bodies = {
        "sbatch": "echo '12;far'",
        "squeue": 'echo CLUSTER: far; [ "$3" = --clusters=far ] && [ ! -e "$MOCK/calls" ] && echo PENDING; :',
        "scancel": 'echo "$@" >"$MOCK/calls"',
    }
    for name, body in bodies.items():
        (mocks / name).write_text(f"#!/bin/sh\n{body}")
    assert submit_design(run, scheduler="slurm").job_id == "12;far"
    assert cancel(run).state == "interrupted"
    assert (mocks / "calls").read_text() == "--clusters=far 12\n"


def test_a_job_is_no_rank_of_the_shell_that_submitted_it(run, mocks):
    (mocks / "module").write_text('#!/bin/sh\necho "rank $PMIX_RANK"; exit 1')
    execute(submit_design(run, modules=["any"], dry_run=True).script, PMIX_RANK="0").wait()
    assert (run / "job.log").read_text() == "rank \n"


def test_a_warning_while_the_modules_load_requeues_the_job(run, mocks):
    (mocks / "module").write_text("#!/bin/sh\nkill -USR1 $PPID")
    execute(submit_design(run, scheduler="slurm", modules=["slow"], dry_run=True).script).wait()
    assert (mocks / "scontrol.calls").read_text() == "requeue 5\n"


def test_a_schedulers_complaints_are_passed_on(run, mocks):
    with pytest.raises(InputError, match=r"sbatch refused.*no such partition"):
        submit_design(run, scheduler="slurm")
    (mocks / "sbatch").write_text("#!/bin/sh\necho 12")
    assert submit_design(run, scheduler="slurm").job_id == "12"
    with pytest.raises(LsoptError, match="Unable to contact"):
        status(run)


def test_an_existing_run_is_replaced_only_when_asked(run):
    design(out=run)
    with pytest.raises(InputError, match="already holds a run"):
        submit_design(run)
    with pytest.raises(InputError, match="dry run"):
        submit_design(run, "--overwrite", dry_run=True)
    assert status(run).state == "finished"
    assert "overwrite" not in Path(submit_design(run, "--overwrite").script).read_text()
    assert (status(run).state, status(run).value) == ("queued", None)


def test_a_pbs_job_is_queued_cancelled_queued_again_and_run(run, mocks):
    assert submit_design(run, scheduler="pbs").job_id == status(run).job_id == "7.server"
    assert status(run).state == "queued"
    with pytest.raises(InputError, match="already has the job"):
        submit(["resume", run])
    assert cancel(run).state == "interrupted"
    assert not (mocks / "queue").exists()

    submit(["resume", run], time="1h", modules=["gcc/12", "openmpi"])
    assert execute((mocks / "queue").read_text().rstrip("\n")).wait() == 0
    assert (mocks / "module.calls").read_text() == "load gcc/12\nload openmpi\n"
    assert (status(run).state, status(run).value) == ("finished", pytest.approx(unbroken().value, rel=1e-8))


def test_a_job_that_cannot_begin_has_failed(run, mocks):
    assert execute(submit_design(run, modules=["missing"]).script).wait() == 70
    (mocks / "queue").unlink()
    assert status(run).state == "failed"
    assert status(run).error.endswith("job.log")


def test_a_node_that_cannot_import_lsopt_gives_no_answer(run, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['lsopt'] = None")
    assert execute(submit_design(run).script, PYTHONPATH=str(tmp_path)).wait() == 70
    assert "lsopt" in (run / "job.log").read_text()


@pytest.mark.parametrize(
    ("scheduler", "program", "answer", "reason"),
    [
        ("slurm", "sacct", "FAILED\nFAILED\nOUT_OF_MEMORY", "OUT_OF_MEMORY"),
        ("slurm", "sacct", "NODE_FAIL\nCANCELLED", "NODE_FAIL"),
        ("slurm", "sacct", "CANCELLED by 0", "CANCELLED by 0"),
        ("pbs", "qstat", "  job_state = F\n  Exit_status = -\n\t27", "Exit_status = -27"),
    ],
)
def test_status_gives_the_schedulers_reason(run, mocks, scheduler, program, answer, reason, capsys):
    for name, text in {"sbatch": "12", "squeue": "", program: answer}.items():
        (mocks / name).write_text(f"#!/bin/sh\necho '{text}'")
    submit_design(run, scheduler=scheduler)
    RunFolder(run).note(state="running")
    found = status(run)
    assert (found.state, found.reason) == ("interrupted", reason)
    assert found.error is None if "CANCELLED" in reason else reason in found.error
    assert main(["status", str(run)]) == 0
    assert reason in capsys.readouterr().out


def test_a_copy_of_the_folder_cannot_cancel_the_originals_job(run, mocks, tmp_path):
    submit_design(run)
    subprocess.run(["cp", "-r", run, tmp_path / "copy"], check=True)
    assert cancel(tmp_path / "copy").job_id is None
    assert status(run).state == "queued"


def test_a_local_job_is_cancelled_and_submitted_again(run):
    done = lsopt(
        "submit", "--json", "--scheduler", "local", "--", *DESIGN, "--out", run, **fault(run, "hold")
    )
    job = json.loads(done.stdout)
    try:
        struck(run)
        assert status(run).state == "running"
    finally:
        stopped = lsopt_json("cancel", run)
    assert (stopped["state"], stopped["job_id"]) == ("interrupted", job["job_id"])
    assert stopped["evaluations"] >= MIDWAY - 1
    submit(["resume", run], scheduler="local")
    assert wait_for_end(run).value == pytest.approx(unbroken().value, rel=1e-8)


def test_a_job_without_slurm_warns_itself_of_its_wall_time(run, mocks):
    (mocks / "timeout").write_text('#!/bin/sh\necho "$@" >"$MOCK/timeout.calls"')
    (mocks / "timeout").chmod(0o755)
    execute(submit_design(run, scheduler="pbs", time="1h").script).wait()
    assert "--signal=USR1 3480 " in (mocks / "timeout.calls").read_text()


@pytest.mark.parametrize("is_taken", [True, False])
def test_a_pbs_job_submits_its_successor(run, mocks, is_taken):
    script = submit_design(run, scheduler="pbs", time="1h").script
    (mocks / "queue").unlink()
    body = MOCKS["qsub"].replace("7.", "8.") if is_taken else "echo Bad UID >&2; exit 1"
    (mocks / "qsub").write_text(f"#!/bin/sh\n{body}")
    job = execute(script, **fault(run, "hold"))
    os.kill(struck(run), signal.SIGUSR1)
    assert job.wait() == 75
    found = status(run)
    if is_taken:
        assert (found.state, found.job_id) == ("queued", "8.server")
        assert (mocks / "queue").read_text() == f"{script}\n"
    else:
        assert found.state == "interrupted" and "Bad UID" in found.error
    assert_as_unbroken(resume(run))


@pytest.mark.parametrize(
    ("ending", "requeued"), [("SIGUSR1", True), ("SIGTERM", False), ("cancel", False), ("budget", False)]
)
def test_when_a_slurm_script_requeues(run, mocks, ending, requeued):
    budget = ("--max-evaluations", MIDWAY // 2) if ending == "budget" else ()
    job = execute(submit_design(run, *budget, scheduler="slurm", dry_run=True).script, **fault(run, "hold"))
    if not budget:
        struck(run)
        cancel(run) if ending == "cancel" else job.send_signal(signal.Signals[ending])
    assert job.wait() == 75
    calls = mocks / "scontrol.calls"
    assert (calls.read_text() if calls.exists() else None) == ("requeue 5\n" if requeued else None)
    assert status(run).error is None
    assert_as_unbroken(resume(run))


def test_jobs_that_make_no_progress_are_given_up(tmp_path):
    folder = RunFolder(tmp_path)
    for work in (0, 40):
        folder.note(saved_work=work)
        assert all(should_requeue(folder, 75) for _ in range(MAX_IDLE_JOBS - (work == 0)))
    assert not should_requeue(folder, 128 + signal.SIGKILL)
    assert status(tmp_path).state == "failed"
    assert "without progress" in status(tmp_path).error


@pytest.mark.parametrize("code", [0, 1, 2, 70])
def test_a_job_that_is_done_or_has_failed_is_not_requeued(tmp_path, code):
    assert not should_requeue(RunFolder(tmp_path), code)


def test_status_loads_no_numpy_and_changes_nothing(run):
    result = design(out=run)
    before = {path: path.stat().st_mtime_ns for path in (run, *run.iterdir())}
    code = (
        "import sys, lsopt, lsopt.cli.main as cli; cli.main(['status', sys.argv[1], '--json']);"
        " lsopt.cancel(sys.argv[1]); sys.exit('numpy' in sys.modules)"
    )
    found = json.loads(subprocess.check_output([sys.executable, "-c", code, run], env=ENVIRONMENT))
    shown = [found[key] for key in ("state", "value", "evaluations", "full_solves", "checked")]
    assert shown == ["finished", result.value, result.evaluations, result.full_solves, True]
    assert {path: path.stat().st_mtime_ns for path in (run, *run.iterdir())} == before


@pytest.mark.parametrize("command", [status, cancel])
def test_a_folder_without_a_run_is_refused(command, tmp_path):
    with pytest.raises(InputError, match="holds no lsopt run"):
        command(tmp_path)
