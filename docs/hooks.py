"""MkDocs hooks. They make the README the home page, and put the files that pages link to into the site."""

import re
from pathlib import Path

import yaml
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for page in (ROOT / "docs").glob("*.md"):
        for name in re.findall(r"\]\(\.\./([^)#]+)\)", page.read_text(encoding="utf-8")):
            if name not in files.src_uris:
                files.append(File.generated(config, name, content=(ROOT / name).read_bytes()))
    return files


def on_page_markdown(markdown, **_):
    configs = [
        yaml.safe_load(path.read_text(encoding="utf-8")) for path in sorted(ROOT.glob("conf/method/*.yaml"))
    ]
    targets = [config["_target_"] for config in configs if "_target_" in config]
    # The module's docstring has the equations, and the class's has the settings.
    modules = dict.fromkeys(target.rpartition(".")[0] for target in targets)
    entries = []
    for module in modules:
        entries.append(f"::: {module}\n    options: {{members: false}}")
        own = [target for target in targets if target.startswith(f"{module}.")]
        entries += [f"::: {target}\n    options: {{members: false, heading_level: 4}}" for target in own]
    return markdown.replace("<!-- methods -->", "\n\n".join(entries)).replace("](../", "](")
