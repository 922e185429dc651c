"""Make `models` and `filters` mean ours, even when the working folder has a models.py of its own."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
SIBLINGS = ("models", "filters")
CONF = ROOT / "pipeline" / "conf" if (ROOT / "pipeline" / "conf").is_dir() else ROOT / "conf"


class _SiblingFinder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in SIBLINGS:
            return None
        return PathFinder.find_spec(name, [str(ROOT)])


def install() -> None:
    sys.meta_path.insert(0, _SiblingFinder())


def check() -> None:
    for name in SIBLINGS:
        origin = getattr(sys.modules.get(name), "__file__", None)
        if origin and Path(origin).resolve().parent != ROOT / name:
            raise ImportError(
                f"{origin} hides filterbench's `{name}` package: rename it, or import pipeline before {name}"
            )
