"""The root's zarr.json. Its consolidated metadata decides what a reader sees, so replacing it is the commit."""

import json
import os
from pathlib import Path
from typing import Any

from models import InputError

FORMAT_VERSION = 1
_PARTIAL = ".zarr.json.partial"
Nodes = dict[str, dict[str, Any]]


def read_root(store: Path) -> bytes | None:
    """None if there is no store yet."""
    try:
        if not store.exists() or (store.is_dir() and set(os.listdir(store)) <= {_PARTIAL}):
            return None
        return (store / "zarr.json").read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return b""
    except OSError as error:
        raise InputError(f"store={store} cannot be read: {error.strerror}") from None


def nodes_of(store: Path, text: bytes | None) -> Nodes:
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
