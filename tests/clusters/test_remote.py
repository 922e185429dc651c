"""A real `dask scheduler` and `dask worker`s on loopback, each in a folder of its own."""

import datetime
import json
import os
import shutil
import signal
import socket

import psutil
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from pipeline.runtime.pinning import ROOT

MODEL = """
import time
import models
from rates import RATE

def drift(x):
    time.sleep(0.005)
    return RATE * x

def build():
    return models.sde(drift, 0.5, integrator="euler", steps=3)
"""
LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")


@pytest.fixture
def dask(spawn, h, tmp_path_factory):
    class Cluster:
        def __init__(self, *security):
            self.security, file = security, tmp_path_factory.mktemp("scheduler") / "address.json"
            options = ("--port", "0", "--scheduler-file", str(file), *LOOPBACK, *security)
            self.scheduler = spawn("-m", "distributed.cli.dask_scheduler", *options, cwd=file.parent)
            h.wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
            self.address = json.loads(file.read_text())["address"]
            self.keys = f"cluster=remote cluster.address={self.address} cluster.timeout=60"

        def add_worker(self, folder=None):
            options = (self.address, "--nthreads", "1", "--no-nanny", *LOOPBACK, *self.security)
            return spawn(
                "-m", "distributed.cli.dask_worker", *options, cwd=folder or tmp_path_factory.mktemp("worker")
            )

    return Cluster


def test_workers_join_and_leave_and_see_no_files(cli, dask, launch, h):
    h.write("mine.py", MODEL)
    h.write("rates.py", "RATE = -0.5")
    cluster, line = dask(), "model=mine.py method=enkf method.samples=20 seeds=250"
    cli(line, "store=whole.zarr")
    sweep = launch(f"{line} {cluster.keys}")
    assert any("Waiting for workers" in text for text in sweep.stdout)
    for name in ("mine.py", "rates.py"):
        os.remove(name)
    first = cluster.add_worker()
    h.wait_until(h.done)
    cluster.add_worker()
    first.kill()
    h.finish(sweep)
    h.assert_same_bits("s.zarr", "whole.zarr")


def test_another_version_is_refused_and_a_lost_scheduler_is_named(dask, launch, h, tmp_path_factory):
    folder = tmp_path_factory.mktemp("older")
    shutil.copytree(ROOT / "pipeline", folder / "pipeline")
    version = folder / "pipeline" / "runtime" / "version.py"
    version.write_text(version.read_text().replace('__version__ = "', '__version__ = "0.0.'))
    cluster, line = dask(), "model=linear method=kalman seeds=2"
    worker = cluster.add_worker(folder)
    assert "is refused: it has 0.0." in h.finish(launch(f"{line} {cluster.keys}"), 2)
    assert h.done() == 0
    worker.kill()
    worker.wait()
    sweep = launch(f"{line} {cluster.keys}")
    assert any("Waiting for workers" in text for text in sweep.stdout)
    cluster.scheduler.kill()
    assert "connection to the Dask scheduler was lost" in h.finish(sweep, 1)


def test_an_unreachable_scheduler(cli):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        result = cli(
            f"cluster=remote cluster.address=tcp://127.0.0.1:{unused.getsockname()[1]} cluster.timeout=1"
        )
    assert (result.code, os.listdir()) == (2, [])
    assert "cannot reach a Dask scheduler" in result.err


def self_signed(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(private + builder.sign(key, hashes.SHA256()).public_bytes(pem))
    return str(path)


def test_tls_from_keys_and_from_dasks_own_settings(dask, launch, h, tmp_path):
    pem = self_signed(tmp_path / "tls.pem")
    cluster = dask("--protocol", "tls", "--tls-ca-file", pem, "--tls-cert", pem, "--tls-key", pem)
    cluster.add_worker()
    line = f"model=linear method=kalman {cluster.keys}"
    h.finish(launch(f"{line} seeds=1 cluster.tls_ca_file={pem} cluster.tls_cert={pem} cluster.tls_key={pem}"))
    names = (f"DASK_DISTRIBUTED__COMM__TLS__{name}" for name in ("CA_FILE", "CLIENT__CERT", "CLIENT__KEY"))
    h.finish(launch(f"{line} seeds=2", env={**os.environ, **dict.fromkeys(names, pem)}))
    assert (h.done(), cluster.address[:4]) == (2, "tls:")


def test_a_frozen_worker_does_not_stall_the_others(dask, launch, h):
    h.write("mine.py", MODEL)
    h.write("rates.py", "RATE = -0.5")
    cluster = dask()
    workers = [cluster.add_worker(), cluster.add_worker()]
    sweep = launch(f"model=mine.py method=enkf method.samples=20 seeds=600 {cluster.keys}")
    h.wait_until(lambda: h.done() > 100)
    workers[0].send_signal(signal.SIGSTOP)
    assert "is frozen or paused" in h.finish(sweep)
    assert h.done() == 600


def test_the_only_local_worker_is_replaced_when_it_freezes(launch, h):
    h.write("mine.py", MODEL)
    h.write("rates.py", "RATE = -0.5")
    sweep = launch("model=mine.py method=enkf method.samples=20 seeds=200 cluster.workers=1")
    h.wait_until(h.done)
    (worker,) = (
        child for child in psutil.Process(sweep.pid).children() if "spawn_main" in " ".join(child.cmdline())
    )
    worker.suspend()
    assert "is frozen or paused" in h.finish(sweep)
    assert h.done() == 200


def test_a_worker_in_another_folder_reads_the_drivers_data_file(cli, dask, launch, h):
    h.write("rate.txt", "-0.5")
    h.write("mine.py", MODEL.replace("from rates import RATE", "RATE = float(open('rate.txt').read())"))
    cluster, line = dask(), "model=mine.py method=enkf method.samples=20 seeds=2"
    cli(line, "store=whole.zarr")
    cluster.add_worker()
    h.finish(launch(f"{line} {cluster.keys}"))
    h.assert_same_bits("s.zarr", "whole.zarr")
