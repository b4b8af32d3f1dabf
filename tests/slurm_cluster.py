"""A real Slurm of two nodes, on the loopback of a network namespace of its own."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from conftest import require
from running import wait_for
from support import ENVIRONMENT

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter")

NETWORK = {
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}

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
SlurmdSpoolDir={home}/%n
TmpFS={home}/%n
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/%n.pid
MailProg=/bin/true
NodeName=n1 NodeAddr=127.0.0.1 Port=17001 CPUs=4 RealMemory=1000
NodeName=n2 NodeAddr=127.0.0.2 Port=17002 CPUs=4 RealMemory=1000
PartitionName=main Nodes=n1,n2 Default=YES State=UP
"""

# Name look-up fails unless the loopback has a second address. Open MPI 5's mpiexec crashes in a job unless
# there is another interface, so it gets one that leads nowhere.
DAEMONS = """\
ip link set lo up && ip address add 127.0.0.2/8 dev lo || exit
ip link add spare up type veth && ip address add 192.0.2.1/32 dev spare
printf '127.0.0.1 localhost n1 %s\\n127.0.0.2 n2\\n' "$(hostname)" >hosts
mount --bind hosts /etc/hosts || exit
head -c 128 /dev/urandom >munge.key && chmod 600 munge.key
munged --foreground --force --key-file=munge.key --socket="$PWD/munge.socket" \\
    --pid-file=munge.pid --seed-file=munge.seed &
for _ in $(seq 1000); do [ -S munge.socket ] || sleep 0.05; done
slurmctld -D &
for node in n1 n2; do
    mkdir $node
    unshare --uts bash -c "hostname $node && exec slurmd -D -N $node" &
done
touch started
wait
"""


@contextmanager
def slurm_cluster():
    """Yield a function that runs a command inside the cluster and returns its output.

    The daemons and their jobs have their own process numbers too, so that all end with the first, and their
    own mounts, so that the nodes' names are known only to them.
    """
    require(all(map(shutil.which, PROGRAMS)) and os.geteuid() == 0, "Slurm, with the rights to start it,")
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))  # Short, for sockets.
        host = socket.gethostname().partition(".")[0]
        (home / "slurm.conf").write_text(CONFIGURATION.format(host=host, home=home))
        environment = ENVIRONMENT | NETWORK | {"SLURM_CONF": str(home / "slurm.conf")}
        log = stack.enter_context((home / "log").open("w"))
        stack.callback(lambda: print((home / "log").read_text()))
        unshare = ["unshare", "--net", "--pid", "--mount-proc", "--kill-child", "bash", "-c", DAEMONS]
        daemons = stack.enter_context(
            subprocess.Popen(unshare, cwd=home, env=environment, stdout=log, stderr=log)
        )
        stack.callback(daemons.kill)
        wait_for(lambda: (home / "started").exists() or daemons.poll() is not None, "the daemons")

        def inside(*command, code=0, **variables):
            words = ["nsenter", f"--net=/proc/{daemons.pid}/ns/net", *map(str, command)]
            done = subprocess.run(
                words, env=environment | variables, capture_output=True, text=True, timeout=120
            )
            assert done.returncode == code, done.stderr
            return (done.stderr if code else done.stdout).strip()

        wait_for(lambda: inside("sinfo", "--noheader", "--format=%T") == "idle", "the nodes", 60)
        yield inside
