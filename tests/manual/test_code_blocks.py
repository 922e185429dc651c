"""The manual's code blocks, page by page and in order, in an empty folder.

Python blocks are run, and a block with a title is saved under that name. The commands are run on the pages that
teach by example. Elsewhere they are long sweeps or need a cluster, so they are only planned, with --cfg job.
"""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest

from pipeline import run

ROOT = Path(__file__).parents[2]
RUN_IN_FULL = {
    "tutorial",
    "python",
    "own-model",
    "own-filter",
    "own-data",
    "api",
    "store",
    "smoothing",
    "fitting",
    "fields",
    "oceans",
    "outside-models",
    "learning",
    "forecasts",
}
BLOCK = re.compile(r'(?ms)^```(\w*)(?: title="(.*?)")?\n(.*?)^```$')


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.stem
)
def test_the_blocks_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    names, text = {}, page.read_text(encoding="utf-8")
    for language, title, code in BLOCK.findall(text):
        assert language in ("python", "bash", "yaml", "text")
        if title:
            Path(title).parent.mkdir(parents=True, exist_ok=True)
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "bash" else []:
            command, *words = shlex.split(line, comments=True)
            if command == "filterbench" and (words[0] != "store" or page.stem in RUN_IN_FULL):
                more = ["cluster=serial"] if page.stem in RUN_IN_FULL else ["--cfg", "job"]
                assert run.main(words if words[0] in ("list", "describe", "store") else words + more) == 0, (
                    line
                )
    for picture in re.findall(r"figures/(tutorial_\w+\.png)", text):
        assert Path(picture).exists()
