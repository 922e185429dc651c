import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

import models
import pipeline

EXAMPLES = Path(__file__).parents[2] / "examples" / "outside"


def script(tmp_path, body, **settings):
    """$1 is the input, and $2 the output."""
    path = tmp_path / "my model; echo.sh"
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return models.external([path, "{input}", "{output}", "{start}"], **{"dim": 2, **settings})


def advance(model, count=3):
    return model.advance(np.ones((count, model.dim)), 0.0, 1.0, None)


def test_the_example_in_c_equals_the_built_in_model(cli, h, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLES, tmp_path / "outside"))
    subprocess.run(["cc", "-O2", "-o", "lorenz63", "lorenz63.c", "-lm"], check=True)
    assert cli("model=lorenz63.py model.steps=4 method=etkf method.samples=5 seeds=1").code == 0
    truth = h.leaf().truth[0].to_numpy()
    np.testing.assert_allclose(models.lorenz63().flow(truth[:-1], 0.0, 0.01, 25), truth[1:], rtol=1e-10)
    subprocess.run(["cc", "-O0", "-o", "lorenz63", "lorenz63.c", "-lm"], check=True)
    assert cli("model=lorenz63.py model.steps=4 method=etkf method.samples=5 seeds=1").code == 0
    assert len(h.leaves()) == 2


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (
            "echo the matrix is singular >&2; exit 3",
            "exit status 3. Its last messages:\nthe matrix is singular",
        ),
        ("kill -SEGV $$", "signal SIGSEGV"),
        ("true", "wrote no output.npy"),
        ('echo text > "$2"', "output cannot be read"),
        ("sleep 60", "longer than time_limit=0.3"),
    ],
)
def test_a_failure_names_the_member_and_the_cause(body, message, tmp_path):
    second = f'if [ -e {tmp_path}/ran ]; then {body}; else touch {tmp_path}/ran; cp "$1" "$2"; fi'
    with pytest.raises(RuntimeError, match=f"failed for member 1 at time 0: .*{message}"):
        advance(script(tmp_path, second, time_limit=0.3 if "sleep" in body else 60))


def test_a_failure_is_tried_again_in_a_new_folder(tmp_path):
    log = tmp_path / "runs"
    body = f'[ -e old ] && exit 9; touch old; pwd >> {log}; [ $(wc -l < {log}) -gt 2 ] && cp "$1" "$2"'
    assert advance(script(tmp_path, body, retries=2), 1).tolist() == [[1, 1]]
    folders = (tmp_path / "runs").read_text().split()
    assert len(set(folders)) == 3
    assert not any(map(os.path.exists, folders))


def test_fields_travel_as_netcdf_and_the_programs_time_counts(tmp_path):
    (tmp_path / "own.py").write_text(
        "import sys, time\nfrom scipy.io import netcdf_file\nimport shutil\n"
        "with netcdf_file(shutil.copy(*sys.argv[1:3]), 'a') as f:\n"
        "    f.variables['heat'][:] += f.variables['x'][:] * float(sys.argv[3])\n"
        "while time.process_time() < 0.25: pass\n"
    )
    layout = xr.DataArray(np.zeros((2, 3)), {"y": [0, 1], "x": [0, 10, 20]}, name="heat")
    command = [sys.executable, tmp_path / "own.py", "{input}", "{output}", "{stop}"]
    model = models.external(command, layout=layout, prior_std=1e-9, dt=2.0)
    result = pipeline.assimilate(model, np.full((1, 6), np.nan), "etkf", samples=2)
    np.testing.assert_allclose(result.estimate[0], [0, 20, 40] * 2, atol=1e-6)
    assert result.cpu_seconds > 0.49


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_running(number, tmp_path, spawn, h):
    (tmp_path / "slow").write_text(
        f"#!/bin/sh\nsleep 600 &\necho $! > {tmp_path}/new\nmv {tmp_path}/new {tmp_path}/pid\nwait\n"
    )
    (tmp_path / "slow").chmod(0o755)
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    process = spawn(
        "-c", f"{handler}; import models; models.external(['{tmp_path}/slow'], dim=1).simulate(0)"
    )
    h.wait_until((tmp_path / "pid").exists)
    child = int((tmp_path / "pid").read_text())
    assert not has_ended(child)
    process.send_signal(number)
    h.wait_until(lambda: has_ended(child), 30)


# A busy machine may hold the run back just after it has started a program.
HELD_BACK = """
import signal, subprocess, sys, time
import models
signal.signal(signal.SIGINT, signal.default_int_handler)
start = subprocess.Popen.__init__
def slowly(process, words, **options):
    start(process, words, **options)
    time.sleep(60 * (words[0] == sys.argv[1]))
subprocess.Popen.__init__ = slowly
models.external([sys.argv[1]], dim=1).simulate(0)
"""


@pytest.mark.parametrize("name", ["INT", "KILL"])
def test_nothing_is_left_if_the_run_ends_as_the_program_starts(name, tmp_path, spawn, h):
    (tmp_path / "slow").write_text(
        f"#!/bin/sh\necho $$ $PWD > {tmp_path}/left\nkill -{name} $PPID\nexec sleep 600\n"
    )
    (tmp_path / "slow").chmod(0o755)
    assert spawn("-c", HELD_BACK, str(tmp_path / "slow")).wait() == -signal.Signals[f"SIG{name}"]
    pid, folder = (tmp_path / "left").read_text().split()
    h.wait_until(lambda: has_ended(int(pid)) and not os.path.exists(folder), 30)


def test_a_helper_ends_if_its_parent_was_gone_before_it_started(spawn):
    gone = spawn("-c", "pass")
    gone.wait()
    code = f"from pipeline.runtime.exits import end_with; end_with({gone.pid}); import time; time.sleep(600)"
    helper = spawn("-c", code)
    assert (helper.communicate(timeout=60)[0], helper.returncode) == ("", 1)


def test_a_command_must_be_a_list_with_a_program():
    with pytest.raises(models.InputError, match="no shell"):
        models.external("cp {input} {output}", dim=1)
    with pytest.raises(models.InputError, match="does not exist"):
        models.external(["./no-such-model"], dim=1)


@pytest.mark.parametrize("method", ["etkf", "letkf", "enkf", "bsdef"])
def test_a_member_whose_step_fails_is_replaced_and_counted(method):
    def build(share):
        def step(u):  # it fails for a share of all states, evenly spread
            return np.where((1e4 * u[..., :1]) % 1 < share, np.nan, 0.9 * u)

        layout = xr.DataArray(np.zeros(3), dims="x")
        return models.discrete(step, 0.5, layout=layout, prior_mean=0.12345, obs_std=0.5, steps=30)

    y, settings = (
        build(0).simulate(0).observations,
        {"samples": 100, **({"localise": True} if method == "bsdef" else {})},
    )
    exact = pipeline.assimilate(build(0), y, "kalman")
    result = pipeline.assimilate(build(0.03), y, method, **settings)
    assert np.sqrt(((result.estimate - exact.estimate) ** 2).mean(skipna=False)) < 0.1
    assert 60 < result.replaced.sum(skipna=False) < 120


def test_many_failed_members_stop_the_run_with_the_cause():
    model = models.discrete(lambda x: np.where(x > 3, np.nan, x + 1), 0.1, dim=1, prior_std=0.1, obs_std=9.0)
    with pytest.warns(RuntimeWarning, match=r"diverged .* not finite, for \d+ of 40 members"):
        pipeline.assimilate(model, np.zeros(6), "etkf", samples=40)


def test_a_program_may_fail_for_a_few_members(tmp_path):
    script = tmp_path / "sometimes.sh"
    script.write_text(f'n=$(cat {tmp_path}/n); echo $((n + 1)) > {tmp_path}/n; [ $n != 3 ] && cp "$1" "$2"')
    (tmp_path / "n").write_text("0")
    model = models.external(["sh", script, "{input}", "{output}"], dim=1, noise_std=0.1, retries=0)
    assert pipeline.assimilate(model, [0.0, 0.0], "etkf", samples=8).replaced.values.tolist() == [1, 0]


def test_cells_that_a_program_left_unwritten_are_an_error(tmp_path):
    layout = xr.DataArray(np.zeros(3), {"x": np.arange(3.0)}, name="u")
    layout.copy(data=[1, 1, 9.969209968386869e36]).to_netcdf(tmp_path / "out.nc", engine="scipy")
    model = models.external(["cp", tmp_path / "out.nc", "{output}"], layout=layout, noise_std=0.1)
    with pytest.raises(RuntimeError, match=r"1 cell.* unwritten"):
        pipeline.assimilate(model, np.zeros((1, 3)), "etkf", samples=4)


def test_a_program_that_deletes_its_messages_still_gives_its_exit_status():
    model = models.external(["sh", "-c", "rm *.txt; exit 3"], dim=1, noise_std=0.1)
    with pytest.raises(RuntimeError, match="exit status 3"):
        pipeline.assimilate(model, [0.0], "etkf", samples=4)
