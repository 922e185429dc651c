"""Slurm jobs that hold Dask workers: submit them, watch them, replace them, and give up with a reason.

dask-jobqueue writes the job script. Its own cluster is not used, because it neither reports a refused job nor
notices one that has ended.
"""

import contextlib
import re
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from models import InputError
from pipeline.runtime.exits import ClusterLost, say, say_once, shielded

_POLL_SECONDS = (2.0, 15.0)  # at first and later on, because a busy controller should not be asked often
_MOST_FAILURES = 3  # for each job, in a row, with no task finished in between
_LOG_LINES = 12
# Such a job does no work and may stay so, and another takes its place. One that is completing has yet to say why.
_IDLE = ("SUSPENDED", "STOPPED", "COMPLETING")
_ALIVE = ("PENDING", "CONFIGURING", "RUNNING", "REQUEUED", "REQUEUE_HOLD", "RESIZING", "SIGNALING", *_IDLE)
_HOPELESS = re.compile(
    r"Partition(Time|Node)Limit|BadConstraints|DependencyNever|Invalid(Account|QOS)|Max\w*PerJob"
)
# Dask would pause a worker at 80% of its memory, and there is nothing to spill. Slurm has its own limit.
_NO_PAUSING = "export " + " ".join(
    f"DASK_DISTRIBUTED__WORKER__MEMORY__{key}=False" for key in ("TARGET", "SPILL", "PAUSE", "TERMINATE")
)


def job_maker(settings: Any) -> Callable[..., Any]:
    """A function from the scheduler's address and a name to dask-jobqueue's description of a job."""
    import dask

    interrupt = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue.slurm import SLURMJob
    except ImportError:
        raise InputError(
            "cluster=slurm needs dask-jobqueue: pip install '.[slurm]' in filterbench's folder"
        ) from None
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)  # importing it makes Ctrl-C exit with status 0
    for command in ("sbatch", "scancel"):
        if not shutil.which(command):
            raise InputError(f"cluster=slurm needs Slurm's {command} command, which is not on the PATH")
    users = dask.config.collect()  # without dask-jobqueue's own defaults

    def configured(key: str, usual: Any) -> Any:
        return dask.config.get(f"jobqueue.slurm.{key}", None, config=users) or usual

    memory = str(settings.memory or configured("memory", "4GB"))
    if settings.prologue is not None:
        prologue = settings.prologue
    else:
        prologue = configured("job-script-prologue", [])

    def describe(address: str, name: str = "") -> Any:
        try:
            return SLURMJob(
                address,
                name=name,
                cores=settings.cores,
                processes=settings.cores,
                memory=f"{memory}MiB" if memory.isdigit() else memory,
                walltime=settings.walltime or configured("walltime", "01:00:00"),
                queue=settings.queue,
                account=settings.account,
                interface=settings.interface,
                job_name=configured("name", "filterbench"),
                job_extra_directives=settings.directives,
                job_script_prologue=[_NO_PAUSING, *map(str, prologue)],
                worker_extra_args=[
                    "--no-dashboard",
                    "--dashboard-address",
                    "127.0.0.1:0",
                    *configured("worker-extra-args", []),
                ],
            )
        except (ValueError, TypeError) as error:
            raise InputError(f"cluster=slurm cannot describe its job: {error}") from None

    return describe


def _call(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    """In a session of its own, so that Ctrl-C cannot cut a submission short."""
    try:
        return subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=120,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


class Jobs:
    """It keeps `wanted` jobs queued or running."""

    def __init__(self, describe: Callable[[str], Any], wanted: int) -> None:
        self._describe, self._wanted = describe, wanted
        self._states: dict[str, str] = {}
        self._submitted = self._failures = self._finished = 0
        self._began, self._due = time.monotonic(), 0.0

    def tend(self, finished: int) -> None:
        """`finished` counts the sweep's tasks so far. Raises if the jobs keep failing."""
        if finished > self._finished:
            self._finished, self._failures = finished, 0
        if (now := time.monotonic()) < self._due:
            return
        self._due = now + float(min(max((now - self._began) / 30, _POLL_SECONDS[0]), _POLL_SECONDS[1]))
        self._look()
        idle = min(sum(state in _IDLE for state in self._states.values()), self._wanted)
        while len(self._states) < self._wanted + idle and self._submit():
            pass

    def _submit(self) -> bool:
        job = self._describe(f"filterbench-{self._submitted}")
        with shielded():
            with job.job_file() as path:
                done = _call("sbatch", path)
            if found := re.search(r"(?m)(?:^|job )(\d+)", done.stdout) if done.returncode == 0 else None:
                self._states[found[1]], self._submitted = "PENDING", self._submitted + 1
                return True
        reason = f"Slurm refused the job: {' '.join((done.stderr or done.stdout).split())}"
        if not self._submitted:
            raise InputError(reason)
        if self._states:  # as at a limit on the number of jobs
            say_once(f"note: {reason}")
        else:
            self._failed(reason)
        return False

    def _look(self) -> None:
        if not self._states:
            return
        done = _call(
            "squeue", "--noheader", "--states=all", "--format=%i %T %r", f"--jobs={','.join(self._states)}"
        )
        if done.returncode and "Invalid job id" not in done.stderr:
            say_once(f"note: the jobs cannot be watched for now: {' '.join(done.stderr.split())}")
            return
        lines = (line.split(maxsplit=2) for line in done.stdout.splitlines())
        found = {parts[0]: parts[1:] for parts in lines if len(parts) == 3}
        for job in list(self._states):
            state, reason = found.get(job, ("ENDED", ""))
            if state == "PENDING" and _HOPELESS.search(reason):
                raise InputError(
                    f"Slurm will never start job {job}: {reason}. Check cluster.walltime, .cores and .queue"
                )
            if state == "PENDING" and reason != "None":
                say_once(f"A job is queued: {reason}")
            self._states[job] = state
            if state not in _ALIVE:
                del self._states[job]
                self._failed(f"the last one, {job}, ended as {state}", job)
                say(f"note: job {job} ended as {state}, and is replaced")

    def _failed(self, reason: str, job: str = "") -> None:
        self._failures += 1
        if self._failures >= _MOST_FAILURES * self._wanted:
            advice = ""
            if "TIMEOUT" in reason:
                advice = " (a longer cluster.walltime may help)"
            raise ClusterLost(
                f"{self._failures} Slurm jobs in a row finished no work: {reason}{advice}{_log(job)}"
            )

    def cancel(self) -> None:
        if self._states:
            with shielded():
                _call("scancel", *self._states)


def _log(job: str) -> str:
    shown = _call("scontrol", "show", "job", job).stdout if job else ""
    for path in (*re.findall(r"(?m)Std(?:Err|Out)=(.+)$", shown), f"slurm-{job}.out"):
        with contextlib.suppress(OSError):
            path = re.sub("%[jJ]", job, path)
            lines = Path(path).read_text(errors="replace").splitlines()[-_LOG_LINES:]
            return f". Its log, {path}, ends:\n" + "".join(f"  {line}\n" for line in lines) + "Fix that"
    return ""
