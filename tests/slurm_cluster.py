"""A real Slurm of one node, on the loopback of a network namespace of its own."""

import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from running import wait_for
from support import ENVIRONMENT

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter")

CONFIGURATION = """\
ClusterName=test
SlurmUser=root
SlurmctldHost={host}(127.0.0.1)
AuthInfo=socket={home}/munge.socket,cred_expire=5
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=1000
PartitionName=main Nodes={host} Default=YES State=UP
"""

# Name look-up fails unless the loopback has a second address.
DAEMONS = """\
ip link set lo up && ip address add 127.0.0.2/8 dev lo || exit
head -c 128 /dev/urandom >munge.key && chmod 600 munge.key
munged --foreground --force --key-file=munge.key --socket="$PWD/munge.socket" \\
    --pid-file=munge.pid --seed-file=munge.seed &
for _ in $(seq 1000); do [ -S munge.socket ] || sleep 0.05; done
slurmctld -D &
slurmd -D &
touch started
wait
"""


@contextmanager
def slurm_cluster():
    """Yield a function that runs a command inside the cluster and returns its output.

    The daemons and their jobs have their own process numbers too, so that all end with the first.
    """
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))  # Short, for sockets.
        host = socket.gethostname().partition(".")[0]
        (home / "slurm.conf").write_text(CONFIGURATION.format(host=host, home=home))
        (home / "spool").mkdir()
        environment = ENVIRONMENT | {"SLURM_CONF": str(home / "slurm.conf")}
        log = stack.enter_context((home / "log").open("w"))
        stack.callback(lambda: print((home / "log").read_text()))
        unshare = ["unshare", "--net", "--pid", "--mount-proc", "--kill-child", "bash", "-c", DAEMONS]
        daemons = stack.enter_context(
            subprocess.Popen(unshare, cwd=home, env=environment, stdout=log, stderr=log)
        )
        stack.callback(daemons.kill)
        wait_for(lambda: (home / "started").exists() or daemons.poll() is not None, "the daemons")

        def inside(*command, **variables):
            words = ["nsenter", f"--net=/proc/{daemons.pid}/ns/net", *map(str, command)]
            done = subprocess.run(
                words, env=environment | variables, capture_output=True, text=True, timeout=120
            )
            assert done.returncode == 0, done.stderr
            return done.stdout.strip()

        wait_for(lambda: inside("sinfo", "--noheader", "--format=%T") == "idle", "the node")
        yield inside
