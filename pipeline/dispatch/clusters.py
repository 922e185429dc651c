"""The `cluster=` choices. Their fields are the `cluster.NAME` keys."""

import contextlib
import logging
import math
import signal
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import psutil

from models import InputError
from models.arguments.settings import Count, Positive
from pipeline.dispatch.executors import Connection
from pipeline.dispatch.slurm import Jobs, job_maker
from pipeline.runtime.exits import shielded
from pipeline.runtime.resources import PROCESS_BYTES, machine_memory, require_memory

_SETTINGS = {
    # A task that was on a dead worker comes back to the driver at once, to be rerun under a guard.
    "distributed.scheduler.allowed-failures": 0,
    # A long call can keep a healthy worker from answering, so the driver works around a silent one instead.
    "distributed.scheduler.worker-ttl": None,
    "distributed.admin.tick.limit": "1h",
    # Dask's housekeeping would otherwise take a tenth of a core from the workers.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.worker.profile.enabled": False,
    "logging.distributed": "critical",
}


@dataclass(frozen=True)
class Cluster:
    is_local: ClassVar[bool] = True

    def connect(self, runs: int, memory: float) -> contextlib.AbstractContextManager[Any]:
        """A `Connection` for so many runs of at most `memory` bytes, or None to run in this process."""
        raise NotImplementedError


@dataclass(frozen=True)
class Serial(Cluster):
    """No Dask: every run is computed in this process, for a debugger or a profiler."""

    def connect(self, runs: int, memory: float) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext()


@contextlib.contextmanager
def _quiet_dask() -> Iterator[Any]:
    import dask
    import distributed

    for name in ("bokeh", "tornado", *logging.root.manager.loggerDict):
        if name.startswith(("distributed", "bokeh", "tornado", "asyncio")):
            logging.getLogger(name).setLevel(logging.CRITICAL)
    with dask.config.set(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="distributed")
        yield distributed


@contextlib.contextmanager
def _children_ignore_ctrl_c() -> Iterator[None]:
    """Threads and processes inherit the mask, so Ctrl-C reaches the driver alone, which saves first."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would lift the mask
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


@dataclass(frozen=True)
class Local(Cluster):
    """Worker processes on this machine. Everything listens on loopback.

    Args:
        workers: Number of workers. By default one for each core, or as many as fit in memory.
        dashboard: HOST:PORT of Dask's dashboard. If the port is busy, another is taken.
    """

    workers: Count | None = None
    dashboard: str = "127.0.0.1:8787"

    @contextlib.contextmanager
    def connect(self, runs: int, memory: float) -> Iterator[Any]:
        from dask.system import CPU_COUNT

        fitting = max(int(machine_memory() // (memory + PROCESS_BYTES)), 1)
        if self.workers and min(self.workers, runs) > fitting:
            raise InputError(
                f"cluster.workers={self.workers} needs about {self.workers * (memory + PROCESS_BYTES) / 1e9:,.1f} GB "
                f"of memory, but this machine has {machine_memory() / 1e9:,.1f} GB: at most {fitting} fit"
            )
        with _quiet_dask() as distributed, contextlib.ExitStack() as stack:
            with shielded(), _children_ignore_ctrl_c():
                cluster = _started(
                    distributed.LocalCluster,
                    n_workers=min(self.workers or min(CPU_COUNT, fitting), runs),
                    threads_per_worker=1,
                    memory_limit=0,
                    host="127.0.0.1",
                    dashboard_address=_on_loopback(self.dashboard),
                    worker_dashboard_address="127.0.0.1:0",
                    silence_logs=logging.CRITICAL,
                )
                stack.callback(_close_local, cluster)
                client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
            yield Connection(client, revive=partial(_revive, cluster, {}), show=_bar_of_runs(cluster))


def _on_loopback(address: str) -> str:
    """Dask reads a bare port as every interface."""
    host, _, port = address.rpartition(":")
    if not port.isdigit() or int(port) > 65535:
        raise InputError(
            f"cluster.dashboard={address} is not valid: expected HOST:PORT, as in 127.0.0.1:8787"
        )
    return f"{host or '127.0.0.1'}:{port}"


def _started(kind: Any, **settings: Any) -> Any:
    try:
        return kind(**settings)
    except (OSError, RuntimeError, ValueError, TypeError) as error:
        raise InputError(f"the cluster did not start: {error}") from None


def _bar_of_runs(cluster: Any) -> Callable[[int, int], None]:
    """A bar on the dashboard for the whole sweep. Dask's own bars know only the few batches that are in flight."""
    from distributed.scheduler import TaskPrefix

    bar, scheduler = TaskPrefix("runs"), cluster.scheduler
    scheduler.loop.add_callback(scheduler.task_prefixes.setdefault, bar.name, bar)
    return lambda done, total: bar.states.update({"released": done, "waiting": total - done})


def _revive(cluster: Any, cpu_seconds: dict[int, float], address: str) -> None:
    """Kill a silent worker that is not computing either. Its nanny then starts a new one."""
    for nanny in list(cluster.workers.values()):
        if nanny.worker_address == address and nanny.pid:
            with contextlib.suppress(psutil.Error):
                worker = psutil.Process(nanny.pid)
                former, cpu_seconds[nanny.pid] = cpu_seconds.get(nanny.pid), sum(worker.cpu_times()[:2])
                if former == cpu_seconds[nanny.pid]:
                    for process in (*worker.children(recursive=True), worker):
                        process.kill()


def _close_local(cluster: Any) -> None:
    """Workers hold nothing worth keeping, and one in the middle of a run would delay the exit."""
    with shielded():
        for nanny in list(cluster.workers.values()):
            nanny.status = type(nanny.status).closing_gracefully  # so that it starts no new worker
            with contextlib.suppress(psutil.Error):
                if nanny.pid:
                    worker = psutil.Process(nanny.pid)
                    for process in (*worker.children(recursive=True), worker):
                        process.kill()
        with contextlib.suppress(TimeoutError, OSError, RuntimeError):
            cluster.close(timeout=10)


@dataclass(frozen=True)
class Remote(Cluster):
    """A Dask scheduler that is already running.

    Without the TLS files, Dask's own security configuration applies.

    Args:
        address: The scheduler's address, such as tcp://127.0.0.1:8786.
        timeout: Seconds to wait for it.
        tls_ca_file: The certificate authority's file, for a tls:// address.
        tls_cert: The client's certificate file.
        tls_key: The client's key file.
    """

    address: str
    timeout: Positive = 5.0
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    is_local: ClassVar[bool] = False

    @contextlib.contextmanager
    def connect(self, runs: int, memory: float) -> Iterator[Any]:
        files = {
            "tls_ca_file": self.tls_ca_file,
            "tls_client_cert": self.tls_cert,
            "tls_client_key": self.tls_key,
        }
        files = {name: path for name, path in files.items() if path}
        for path in files.values():
            if not Path(str(path)).is_file():
                raise InputError(f"the TLS file {path} does not exist")
        with _quiet_dask() as distributed:
            try:
                security = None
                if files:
                    security = distributed.Security(require_encryption=True, **files)
                client = distributed.Client(
                    self.address, timeout=self.timeout, security=security, set_as_default=False
                )
            except Exception as error:  # refusals, timeouts, bad addresses and TLS all differ
                cause = error.__cause__ or error
                raise InputError(
                    f"cannot reach a Dask scheduler at cluster.address={self.address}: {cause}"
                ) from None
            with client:
                yield Connection(client)


@dataclass(frozen=True)
class Slurm(Cluster):
    """Workers in Slurm jobs, through dask-jobqueue.

    The nodes must reach the scheduler, so either `interface` or `host` has to be given.

    Args:
        jobs: Number of Slurm jobs. One that ends is replaced.
        cores: Workers in each job.
        memory: Memory of each job, such as 16GB, or a number of megabytes. By default that of Dask's
            configuration, or else 4GB.
        walltime: Time limit of each job, or a number of minutes. Quote it in a YAML file. By default that of
            Dask's configuration, or else one hour.
        queue: The partition.
        account: The account to charge.
        interface: The network interface on which the scheduler listens, such as ib0.
        host: The address on which it listens, in place of an interface.
        directives: A list of further #SBATCH options.
        prologue: A list of shell lines that run before the workers start.
        dashboard: HOST:PORT of Dask's dashboard. If the port is busy, another is taken.
    """

    jobs: Count = 1
    cores: Count = 1
    memory: Count | str | None = None
    walltime: Count | str | None = None
    queue: str | int | None = None
    account: str | int | None = None
    interface: str | None = None
    host: str | None = None
    directives: list | None = None
    prologue: list | None = None
    dashboard: str = "127.0.0.1:8787"
    is_local: ClassVar[bool] = False

    @contextlib.contextmanager
    def connect(self, runs: int, memory: float) -> Iterator[Any]:
        if not (self.interface or self.host):
            raise InputError(
                "cluster=slurm opens the scheduler to the compute nodes, so say where: "
                "cluster.interface=ib0 or cluster.host=ADDRESS"
            )
        describe_job = job_maker(self)
        if self.interface:
            listen = {"interface": self.interface, "host": None}
        else:
            listen = {"host": self.host}
        require_memory(
            memory, "the largest cell", local=False, limit=describe_job("").worker_memory / self.cores
        )
        with _quiet_dask() as distributed, contextlib.ExitStack() as stack:
            with shielded():
                cluster = _started(
                    distributed.LocalCluster,
                    n_workers=0,
                    dashboard_address=_on_loopback(self.dashboard),
                    silence_logs=logging.CRITICAL,
                    **listen,
                )
                stack.callback(_close_local, cluster)
                client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
                jobs = Jobs(
                    partial(describe_job, cluster.scheduler_address),
                    min(self.jobs, math.ceil(runs / self.cores)),
                )
                stack.callback(jobs.cancel)
            jobs.tend(0)
            yield Connection(client, jobs.tend, show=_bar_of_runs(cluster))
