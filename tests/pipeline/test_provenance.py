"""Files that a user's code opens are a part of its cell."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import pipeline

HEAD = (
    "import functools, subprocess\nfrom pathlib import Path\nimport h5py\nimport numpy as np\nimport models\n"
)
BUILD = "def build(steps=4):\n"
BUILD += "    return models.discrete(lambda x, t: 0 * x + {}, 1e-3, obs_std=1e3, dim=1, steps=steps)\n"
MODELS = {
    "at import": "LEVEL = np.loadtxt('level.txt')\n" + BUILD.format("LEVEL"),
    "beside the code": "LEVEL = float((Path(__file__).parent / 'level.txt').read_text())\n"
    + BUILD.format("LEVEL"),
    "cached": "level = functools.cache(lambda: np.loadtxt('level.txt'))\n" + BUILD.format("level()"),
    "during the run": BUILD.format("(np.loadtxt('level.txt') if t > 2 else 0)"),
    "in a pool": "from concurrent.futures import ThreadPoolExecutor\n"
    "LEVEL = ThreadPoolExecutor().submit(np.loadtxt, 'level.txt').result()\n" + BUILD.format("LEVEL"),
    "from Zarr": "import zarr\nLEVEL = zarr.load('level.zarr')[0]\n" + BUILD.format("LEVEL"),
    "by a program": "LEVEL = float(subprocess.check_output(['cat', 'level.txt']))\n" + BUILD.format("LEVEL"),
    "named": "with h5py.File('level.h5') as file:\n    LEVEL = file['level'][()]\n" + BUILD.format("LEVEL"),
}


def set_level(value):
    import h5py
    import zarr

    Path("level.txt").write_text(str(value))
    zarr.create_array("level.zarr", data=np.array([value]), overwrite=True)
    with h5py.File("level.h5", "w") as file:
        file["level"] = value


def levels(h):
    return sorted(tuple(leaf.estimate[:, -1, 0].values.round(2)) for leaf in h.leaves().values())


@pytest.mark.parametrize("kind", MODELS)
def test_an_edited_file_makes_a_new_cell_and_an_undone_edit_finds_the_old_one(cli, h, kind):
    h.write("m.py", HEAD + MODELS[kind])
    line = "model=m.py method=ukf" + " model.files=*.h5" * (kind == "named")
    set_level(1.0)
    assert cli(line, "seeds=2").code == 0
    assert "0 to compute" in cli(line, "seeds=2").err
    set_level(2.0)
    assert "3 to compute" in cli(line, "seeds=3").err
    assert levels(h) == [(1, 1), (2, 2, 2)]
    cli(line, "seeds=3", "method=ekf")
    assert pipeline.compare("s.zarr").seeds.tolist() == [3]
    set_level(1.0)
    assert "0 to compute" in cli(line, "seeds=2").err


def test_each_setting_has_its_own_files_and_outputs_do_not_count(cli, h):
    source = (
        "def build(name='a', steps=4):\n    open('log.txt', 'a').write('built')\n    level = read(name)\n"
    )
    h.write(
        "m.py",
        HEAD + "read = functools.cache(np.loadtxt)\n" + source + BUILD.format("level").partition("\n")[2],
    )
    for name in "ab":
        Path(name).write_text("1")
    line = "model=m.py method=ukf model.name=a,b model.steps=3,4 seeds=1"
    cli(line)
    Path("b").write_text("2")
    assert "2 in s.zarr, 2 to compute" in cli(line).err


def test_a_filters_weights_count_but_leave_the_problem_the_same(cli, h):
    h.write(
        "f.py",
        "import numpy as np\ndef step(model, belief, y, rng):\n    return 0 * belief.points + np.load('w.npy')",
    )
    for weight in (1.0, 2.0):
        np.save("w.npy", weight)
        cli("model=linear dim=1 model.steps=3 method=f.py seeds=1")
    assert levels(h) == [(1,), (2,)]
    assert len(pipeline.compare("s.zarr")) == 1


def test_recompute_replaces_runs_that_nothing_shows_to_be_stale(cli, h, monkeypatch):
    h.write("m.py", HEAD + "import os\n" + BUILD.format("float(os.environ['LEVEL'])"))
    for level, more in (("1", "seeds=3"), ("2", "seeds=2 recompute=true")):
        monkeypatch.setenv("LEVEL", level)
        cli(f"model=m.py method=ukf {more}")
    assert levels(h) == [(2, 2, 2)]


@pytest.mark.parametrize("kind", MODELS)
def test_a_worker_that_has_other_files_or_none_is_sent_them(cli, h, kind, monkeypatch):
    """The folder is swapped around each task, as if the worker were on another machine."""
    from pipeline.dispatch import executors

    def elsewhere(task, perform=executors.perform):
        os.rename(home, f"{home}.away")
        shutil.copytree(theirs, home)
        os.chdir(home)
        try:
            return perform(task)
        finally:
            shutil.rmtree(home)
            os.rename(f"{home}.away", home)
            os.chdir(home)

    home, theirs = Path("home").absolute(), Path("theirs").absolute()
    for folder, level in ((theirs, 9.0), (home, 1.0)):
        folder.mkdir()
        os.chdir(folder)
        set_level(level)
    (theirs / "level.h5").unlink()
    h.write("m.py", HEAD + MODELS[kind])
    monkeypatch.setattr(executors, "perform", elsewhere)
    assert cli("model=m.py method=ukf seeds=3" + " model.files=level.h5" * (kind == "named")).code == 0
    assert levels(h) == [(1, 1, 1)]
