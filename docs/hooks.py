"""MkDocs hooks. They make the README the home page, add the files that pages link to, and typeset equations."""

import html
import re
from pathlib import Path

import yaml
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_config(config):
    """Arithmatex finds the equations between dollar signs, and leaves those in code alone."""
    config.markdown_extensions.append("pymdownx.arithmatex")
    config.mdx_configs["pymdownx.arithmatex"] = {
        "generic": True,
        "inline_syntax": ["dollar"],
        "block_syntax": ["dollar"],
    }
    return config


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


def on_page_content(content, **_):
    """Browsers draw MathML themselves, so the site needs no script and no network."""
    return EQUATION.sub(_as_mathml, content)


def _as_mathml(match):
    tag, latex = match[1], html.unescape(match[2]).strip()
    latex = latex.replace(r"\ln ", r"\,\ln\, ")  # MathML puts no space around a function's name
    if tag == "span":
        return convert(latex)
    return f'<div style="overflow-x: auto; padding: 0.4em 0">{convert(latex, display="block")}</div>'
