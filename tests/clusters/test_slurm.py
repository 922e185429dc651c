"""A real one-node Slurm on loopback. It needs root, and Debian's slurmctld, slurmd, slurm-client and munge."""

import collections
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

CONF = """
ClusterName=test
SlurmctldHost={node}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
CredType=cred/munge
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=3
NodeName={node} NodeAddr=127.0.0.1 CPUs=4 RealMemory=32000 State=UNKNOWN
PartitionName=short Nodes=ALL Default=YES MaxTime=02:00:00 State=UP
"""
SLOW = """
import time
import models

def drift(x):
    time.sleep(0.02)
    return -x

def build():
    return models.sde(drift, 0.5, integrator="euler", steps=3, compile=False)
"""
SLURM = "cluster=slurm cluster.host=127.0.0.1"
QUICK = f"model=linear method=kalman seeds=3 {SLURM}"
LONG = f"model=slow.py method=enkf method.samples=20 {SLURM}"


def call(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def queue(state="PENDING,RUNNING,SUSPENDED"):
    return call("squeue", "--noheader", "--format=%i", f"--states={state}").split()


@pytest.fixture(scope="module", autouse=True)
def _slurm():
    if os.geteuid() or not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))):
        (pytest.fail if os.environ.get("NEEDS_SLURM") else pytest.skip)(
            "Slurm is not installed, or this is not root"
        )
    with socket.socket() as first, socket.socket() as second:
        ports = [each.bind(("127.0.0.1", 0)) or each.getsockname()[1] for each in (first, second)]
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        Path(folder).chmod(0o755)
        for name in ("state", "spool"):
            Path(folder, name).mkdir()
        node = socket.gethostname().partition(".")[0]
        Path(folder, "slurm.conf").write_text(CONF.format(node=node, ports=ports, folder=folder))
        patch.setenv("SLURM_CONF", f"{folder}/slurm.conf")
        subprocess.run(["mungekey", "--create", f"--keyfile={folder}/munge.key"], check=True)
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "log", "seed")]
        daemons = []
        try:
            for command in (
                ["munged", "--foreground", f"--socket={folder}/munge.socket", *files],
                ["slurmctld", "-D"],
                ["slurmd", "-D"],
            ):
                daemons.append(
                    subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                )
                time.sleep(1)
            deadline = time.monotonic() + 60
            while "idle" not in call("sinfo", "--noheader"):
                assert time.monotonic() < deadline, "Slurm did not start"
                time.sleep(0.5)
            yield
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(30)


@pytest.fixture(autouse=True)
def _no_job_is_left(h, _in_an_empty_folder):
    h.write("slow.py", SLOW)
    yield
    if left := queue():
        call("scancel", *left)
    assert left == []


def shown_job():
    return call("scontrol", "show", "job", max(queue("all"), key=int))


def test_slurms_own_units_are_taken(launch, h):
    assert "say where" in h.finish(launch("model=linear cluster=slurm"), 2)
    h.finish(
        launch(f"{QUICK} cluster.walltime=30 cluster.account=12345 cluster.memory=16000 cluster.queue=short")
    )
    assert h.done() == 3
    assert all(text in shown_job() for text in ("TimeLimit=00:30:00", "mem=16G", "Partition=short"))


def test_dasks_configuration_is_used(launch, h):
    h.write(
        "dask.yaml",
        "jobqueue: {slurm: {walltime: '00:07:00', memory: 3GiB, worker-extra-args: [--preload, mark.py]}}",
    )
    h.write("mark.py", "open('marked', 'w').close()")
    h.finish(launch(QUICK, env={**os.environ, "DASK_CONFIG": str(Path("dask.yaml").resolve())}))
    assert all(text in shown_job() for text in ("TimeLimit=00:07:00", "mem=3G"))
    assert Path("marked").exists()


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("queue=nope", "invalid partition"),
        ("memory=900GB", "Memory specification"),
        ("walltime=600", "PartitionTimeLimit"),
        ("memory=100MB", "needs about"),
    ],
)
def test_a_job_that_cannot_run_is_refused_with_the_reason(launch, h, key, message):
    assert message in h.finish(launch(f"{QUICK} cluster.{key}"), 2)


def test_jobs_that_keep_failing_are_given_up_with_their_log(launch, h):
    h.write("fail.sh", "echo no module called python >&2; exit 3")
    output = h.finish(
        launch(
            f"{QUICK} cluster.prologue=[source${{oc.env:SPACE}}fail.sh]", env={**os.environ, "SPACE": " "}
        ),
        1,
    )
    assert "3 Slurm jobs in a row" in output
    assert "no module called python" in output


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_a_signal_saves_the_runs_and_cancels_the_jobs(launch, h, number):
    sweep = launch(
        f"{LONG} seeds=2000 cluster.jobs=2 cluster.memory=20GB",  # so one job stays queued
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),  # the tests may run under nohup
    )
    h.wait_until(h.done)
    os.killpg(sweep.pid, number)
    assert "Stopped" in h.finish(sweep, 128 + number)
    assert 0 < h.done() < 2000


def test_a_job_at_its_walltime_is_replaced(launch, h):
    sweep = launch(f"{LONG} seeds=1000")
    h.wait_until(h.done)
    (job,) = queue()
    call("scontrol", "update", f"JobId={job}", "EndTime=now+1")
    assert f"job {job} ended as TIMEOUT" in h.finish(sweep)
    assert h.done() == 1000


def test_a_suspended_job_stalls_nothing(launch, h):
    sweep = launch(f"{LONG} seeds=150")
    h.wait_until(h.done)
    call("scontrol", "suspend", *queue())
    assert "is frozen or paused" in h.finish(sweep)
    assert h.done() == 150


def test_a_worker_near_its_memory_limit_does_not_pause(launch, h):
    h.write("big.py", SLOW + "import numpy\nBALLAST = numpy.ones(40_000_000)\n")
    h.finish(launch(f"model=big.py method=enkf method.samples=20 seeds=30 {SLURM} cluster.memory=400MB"))
    assert h.done() == 30


def test_a_driver_inside_a_job_sees_that_jobs_memory():
    line = f"{sys.executable} -m pipeline.run method=enkf method.samples=2000000 cluster=serial store=s.zarr"
    assert (
        subprocess.run(["sbatch", "--wait", "--mem=500M", "--output=job.log", f"--wrap={line}"]).returncode
        == 2
    )
    assert "this machine has 0.5 GB" in Path("job.log").read_text()


def test_two_workers_share_the_members_of_an_outside_program(cli, launch, h):
    h.write("step.sh", f'sleep 0.05; echo $PPID >> {Path("callers").resolve()}; cp "$1" "$2"')
    h.write(
        "own.py",
        """
        import models
        def build():
            return models.external(["sh", "step.sh", "{input}", "{output}"], dim=2, noise_std=0.3, steps=30)
        """,
    )
    line = "model=own.py method=etkf method.samples=8 seeds=1"
    assert cli(line, "store=alone.zarr").code == 0
    os.remove("callers")
    h.finish(launch(f"{line} {SLURM} cluster.jobs=1 cluster.cores=2 cluster.memory=4GB"))
    h.assert_same_bits("s.zarr", "alone.zarr")
    _, second = sorted(collections.Counter(Path("callers").read_text().split()).values(), reverse=True)
    assert second >= 4
