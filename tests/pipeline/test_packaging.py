import os
import zipfile
from pathlib import Path

from pipeline.runtime.pinning import ROOT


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
