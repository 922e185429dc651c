"""Write the files of conf/model, conf/method and conf/cluster from the code: `make conf`.

A default and its explanation are written by hand only once, in a signature and its docstring. Whatever
follows the marker line in a file is kept.
"""

import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from pipeline.cells.components import REQUIRED, Component, introduction, settings_described
from pipeline.config.folders import COMPONENTS
from pipeline.runtime.pinning import CONF

_MARKER = "# `make conf` writes the lines above from the code, and keeps the lines below.\n"


def as_yaml(value: Any) -> str:
    if isinstance(value, str) and re.fullmatch(r"[\d:]+", value):
        return f"'{value}'"  # YAML would read 1:30 as 90
    text = yaml.safe_dump(
        [value], default_flow_style=True, allow_unicode=True, width=1000, sort_keys=False
    ).strip()[1:-1]
    if value == REQUIRED:
        return REQUIRED
    return text


def _comment(text: str) -> str:
    return textwrap.fill(text, 110, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False)


def generated() -> Iterator[tuple[Path, str]]:
    """Each file that has a `_target_`, and the text that it should hold."""
    for path in sorted(path for group in COMPONENTS for path in (CONF / group).glob("*.yaml")):
        present = path.read_text(encoding="utf-8")
        if source := yaml.safe_load(present).get("_target_"):
            component = Component(path.parent.name, path.stem, source, {})
            target = component.target()
            opening = "\n".join(f"# {line}".rstrip() for line in introduction(target).splitlines())
            blocks = [f"{opening}\n_target_: {source}"]
            for setting in settings_described(target, component.setting_names()):
                blocks.append(f"{_comment(setting.explanation)}\n{setting.name}: {as_yaml(setting.default)}")
            if rules := getattr(target, "by_model", ()):
                entries = "".join(f"\n  - {as_yaml(rule)}" for rule in rules)
                blocks.append(
                    f"# Published settings for these models. They replace null.\n_by_model_:{entries}"
                )
            kept = present.partition(_MARKER)[2]
            if kept:
                last = _MARKER + kept
            else:
                last = _MARKER.partition(",")[0] + ".\n"
            yield path, "\n\n".join([*blocks, last])


if __name__ == "__main__":
    for path, text in list(generated()):
        path.write_text(text, encoding="utf-8")
