"""Where the config files are. This imports nothing heavy, because --help and completion use it."""

from pathlib import Path

from pipeline.runtime.pinning import CONF

COMPONENTS = ("model", "method", "cluster")
GROUPS = (*COMPONENTS, "experiment")


class Folders:
    """The user's own folders and then the built-in conf/. The first file of a name wins."""

    def __init__(self, *user_folders: str) -> None:
        self.paths = [*(Path(folder).expanduser().resolve() for folder in user_folders), CONF]

    def options(self, group: str) -> list[str]:
        """The names that `group=` can take. A file in a subfolder is named `subfolder/file`."""
        files = (
            path.relative_to(top / group) for top in self.paths for path in (top / group).rglob("*.yaml")
        )
        return sorted({file.with_suffix("").as_posix() for file in files})

    def find(self, name: str) -> Path | None:
        """The file for a name such as `config` or `method/bsdef`."""
        return next((path for top in self.paths if (path := top / f"{name}.yaml").is_file()), None)

    def text(self, name: str) -> str:
        path = self.find(name)
        if not path:
            return ""
        return path.read_text(encoding="utf-8", errors="replace")

    def replaces_built_in(self, name: str) -> bool:
        built_in = CONF / f"{name}.yaml"
        return built_in.is_file() and self.find(name) != built_in
