"""The root's zarr.json. Its consolidated metadata decides what a reader sees, so replacing it is the commit."""

import json
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from models import InputError

FORMAT_VERSION = 1
_PARTIAL = ".zarr.json.partial"
Nodes = dict[str, dict[str, Any]]


def located(store: str | os.PathLike) -> Path | str:
    """A path, or else a URL for fsspec."""
    text = os.fspath(store)
    if text.lower().startswith("file:/"):
        url = urlsplit(text)
        if url.netloc not in ("", "localhost"):
            raise InputError(
                f"store={text} names the host {url.netloc}: a local path needs three slashes, as in file:///data"
            )
        return Path(url2pathname(text[len("file:") :].removeprefix(f"//{url.netloc}")))
    return text.rstrip("/") if re.match(r"[A-Za-z][\w+.-]+(://|::)", text) else Path(text).expanduser()


def _read_remote(store: str, options: dict[str, Any]) -> bytes | None:
    import fsspec

    try:
        files, path = fsspec.url_to_fs(store, **options)
        return files.cat_file(f"{path.rstrip('/')}/zarr.json".lstrip("/" if not path else ""))
    except FileNotFoundError:
        return None
    except Exception as error:  # each kind of storage has its own errors, and may lack its package
        raise InputError(f"store={store} cannot be read: {type(error).__name__}: {error}") from None


def read_root(store: Path | str, options: dict[str, Any] | None = None) -> bytes | None:
    """None if there is no store yet. `options` are fsspec's."""
    if isinstance(store, str):
        return _read_remote(store, options or {})
    try:
        if not store.exists() or (store.is_dir() and set(os.listdir(store)) <= {_PARTIAL}):
            return None
        return (store / "zarr.json").read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return b""
    except OSError as error:
        raise InputError(f"store={store} cannot be read: {error.strerror}") from None


def nodes_of(store: Path | str, text: bytes | None) -> Nodes:
    """The metadata of every leaf and array, by path. Refuses anything but a store that this release knows."""
    if text is None:
        return {}
    try:
        root = json.loads(text)
        attributes = root["attributes"]
        version = attributes["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(
                f"store={store} has format_version {version}, newer than the {FORMAT_VERSION} that this "
                "filterbench knows: upgrade filterbench, or give another store"
            )
        if attributes["created_by"] == "filterbench":
            if isinstance(store, str):
                return dict(root["consolidated_metadata"]["metadata"])
            if not root.get("consolidated_metadata"):  # another tool has rewritten the root
                return {
                    str(p.parent.relative_to(store).as_posix()): json.loads(p.read_bytes())
                    for depth in ("*", "*/*")
                    for p in store.glob(f"{depth}/zarr.json")
                }
            present = set(os.listdir(store))  # a cell whose folder was deleted is gone
            nodes = root["consolidated_metadata"]["metadata"]
            return {path: node for path, node in nodes.items() if path.partition("/")[0] in present}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(
        f"store={store} exists and is not a filterbench store: it is left as it is; give another path"
    )


def commit(store: Path, nodes: Nodes) -> bytes:
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {"created_by": "filterbench", "format_version": FORMAT_VERSION},
        "consolidated_metadata": {
            "kind": "inline",
            "must_understand": False,
            "metadata": dict(sorted(nodes.items())),
        },
    }
    text = json.dumps(root).encode()
    with (store / _PARTIAL).open("wb") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    os.replace(store / _PARTIAL, store / "zarr.json")
    return text


def create_store(store: Path) -> bytes:
    """An empty store, which appears whole or not at all."""
    if store.exists():
        return commit(store, {})
    real = store.resolve()
    partial = real.with_name(f".{real.name}.partial")
    partial.mkdir(exist_ok=True)
    text = commit(partial, {})
    partial.rename(real)
    return text
