import os
import zipfile
from pathlib import Path

import pytest

from pipeline.runtime.pinning import ROOT


@pytest.mark.slow
def test_the_wheel_runs_beside_a_users_own_models_and_conf(spawn, h, tmp_path):
    h.finish(spawn("-m", "build", "--wheel", "--no-isolation", "--outdir", str(tmp_path), str(ROOT)))
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall("site")
    assert {name for name in os.listdir("site") if "dist-info" not in name} == {
        "models",
        "filters",
        "pipeline",
    }
    Path("work/conf").mkdir(parents=True)
    for name in ("conf/__init__.py", "conf/config.yaml", "filters.py"):
        h.write(f"work/{name}", "raise SystemExit('not ours')")
    h.write(
        "work/models.py", "import models\n\ndef build():\n    return models.sde(lambda x: -x, 1.0, steps=3)\n"
    )
    options = {"cwd": "work", "env": {**os.environ, "PYTHONPATH": str(tmp_path / "site")}}
    h.finish(
        spawn(
            "-m", "pipeline.run", "model=file", "model.path=models.py", "method=kalman", "seeds=2", **options
        )
    )
    assert Path("work/outputs/results.report/index.html").exists()
    assert str(tmp_path / "site") in h.finish(
        spawn("-c", "import pipeline, models; print(models)", **options)
    )


KERNEL = """
from models.numerics.jit import compiled

@compiled
def double(x):
    return 2 * x
"""


def test_code_is_compiled_once_for_all_processes(spawn, h):
    h.write("kernel.py", KERNEL)
    line = "import kernel; kernel.double(1.0); print(sum(kernel.double.stats.cache_misses.values()))"
    processes = [spawn("-c", line) for _ in range(3)]
    assert sorted(int(h.finish(each)) for each in processes) == [0, 0, 1]


def test_it_starts_where_neither_the_install_nor_the_home_can_be_written(spawn, h, tmp_path):
    """A file in the place of a folder stops root too."""
    h.write("kernel.py", KERNEL)
    for name in ("__pycache__", "home"):
        Path(name).touch()
    Path("tmp").mkdir()
    env = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    env.update(HOME=str(tmp_path / "home"), TMPDIR=str(tmp_path / "tmp"))
    assert h.finish(spawn("-c", "import kernel; print(kernel.double(2))", env=env)) == "4\n"
    assert list(Path("tmp").glob("filterbench-*/**/*.nbc"))


def test_a_full_cache_disk_costs_only_the_cache(spawn, h):
    h.write("kernel.py", KERNEL)
    limit = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
    limit += "resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert h.finish(spawn("-c", f"import kernel; {limit}; print(kernel.double(2))")) == "4\n"
