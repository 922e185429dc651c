"""The root's zarr.json. Its consolidated metadata decides what a reader sees, so replacing it is the commit."""

import itertools
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

import numcodecs
import numpy as np
from numcodecs.checksum32 import CRC32C
from zarr import AsyncArray
from zarr.storage import StorePath, WrapperStore

from models import InputError
from models.numerics.arrays import Array
from pipeline.cells.record import DIVERGED, DONE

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
    if re.match(r"[A-Za-z][\w+.-]+(://|::)", text):
        return text.rstrip("/")
    return Path(text).expanduser()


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


# Missing and damaged chunks. Zarr itself reads a missing chunk as NaN, without a word.
#
# An array with a checksum has every chunk that holds a finished run. The first stores had no checksums, and left out
# chunks that hold only NaN. There, a chunk is known to be missing only if its variable is never all NaN.

_NEVER_EMPTY = {"seed", "estimate", "spread", "lower", "upper", "rms_spread", "cpu_seconds"}
_IF_SIMULATED = {"observation", "truth", "rmse", "crps", "coverage", "truth_std"}
_WITHOUT_LOGLIK = ("letkf", "ensf", "bsdef_paper", "climatology")
_DECODERS = {"crc32c": CRC32C(location="end"), "blosc": numcodecs.Blosc(), "zstd": numcodecs.Zstd()}


def _codecs(array: dict[str, Any]) -> list[str]:
    return [codec["name"] for codec in array["codecs"]]


def _chunk_shape(array: dict[str, Any]) -> list[int]:
    return array["chunk_grid"]["configuration"]["chunk_shape"]


def is_intact(content: bytes, array: dict[str, Any]) -> bool:
    """By its checksum, or else by whether it can be unpacked."""
    last = _codecs(array)[-1]
    if last == "blosc" and int.from_bytes(content[12:16], "little") != len(content):
        return False  # Blosc would read past the end
    try:
        return last not in _DECODERS or len(_DECODERS[last].decode(content)) > 0
    except (RuntimeError, ValueError):
        return False


def rows_of(key: str, nodes: Nodes) -> slice:
    """The runs that a chunk, such as CELL/rmse/c/0/0, belongs to. A coordinate belongs to all of them."""
    node, _, index = key.rpartition("/c/")
    if nodes[node]["dimension_names"][0] != "seed" or node.endswith("/seed"):
        return slice(None)
    first, size = int(index.partition("/")[0]), _chunk_shape(nodes[node])[0]
    return slice(first * size, (first + 1) * size)


def needing_states(key: str, nodes: Nodes) -> tuple[int, ...] | None:
    """The states of a run in which it needs this chunk to exist. None if the chunk is always needed."""
    node = key.rpartition("/c/")[0]
    cell, name = node.split("/")
    if "crc32c" in _codecs(nodes[node]):
        if name == "status" or rows_of(key, nodes) == slice(None):
            return None
        return (DONE, DIVERGED)
    config = json.loads(nodes[cell]["attributes"]["config"])
    if name == "seed" or (name in ("time", "state", "channel") and nodes[node]["shape"][0] > 1):
        return None
    has_loglik = "source" not in config["method"] and config["method"]["name"] not in _WITHOUT_LOGLIK
    is_filled = name in _NEVER_EMPTY or (name in _IF_SIMULATED and not config["data"])
    if is_filled or (name == "loglik" and has_loglik):
        return (DONE,)
    return ()


def chunks_of(node: str, array: dict[str, Any]) -> Iterator[str]:
    counts = (
        math.ceil(size / chunk) for size, chunk in zip(array["shape"], _chunk_shape(array), strict=True)
    )
    for index in itertools.product(*map(range, counts)):
        yield f"{node}/c/{'/'.join(map(str, index))}"


def is_lost(store: Path, key: str, nodes: Nodes, status: Array) -> bool:
    try:
        return not is_intact((store / key).read_bytes(), nodes[key.rpartition("/c/")[0]])
    except FileNotFoundError:
        states = needing_states(key, nodes)
        return states is None or bool(np.isin(status[rows_of(key, nodes)], states).any())


class CheckedStore(WrapperStore):
    """A store for reading, which raises at a chunk that is missing or damaged."""

    def __init__(self, store: Any, nodes: Nodes, path: str) -> None:
        super().__init__(store)
        self._nodes, self._path = nodes, path

    def _with_store(self, store: Any) -> "CheckedStore":
        return CheckedStore(store, self._nodes, self._path)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content, node = await self._store.get(key, prototype, byte_range), key.rpartition("/c/")[0]
        if node not in self._nodes or byte_range is not None:
            return content
        if content is None and not await self._is_needed(key):
            return None
        # A sweep may have written it since.
        if content is None:
            content = await self._store.get(key, prototype)
        if content is None or not is_intact(content.to_bytes(), self._nodes[node]):
            cell = key.partition("/")[0]
            raise InputError(
                f"the cell {cell} of store={self._path} is damaged: its file {key.partition('/')[2]} is "
                f"{'missing' if content is None else 'corrupt'}. Run its sweep again to compute the lost runs, or "
                f"remove it with `filterbench store drop {cell}`"
            )
        return content

    async def _is_needed(self, key: str) -> bool:
        if not (states := needing_states(key, self._nodes)):
            return states is None
        node = f"{key.partition('/')[0]}/status"
        array = AsyncArray.from_dict(StorePath(self, node), dict(self._nodes[node]))
        return bool(np.isin(await array.getitem(rows_of(key, self._nodes)), states).any())
