"""Which code this is."""

import functools
import hashlib
from pathlib import Path

__version__ = "0.2.0"


def _with_digest(*folders: str) -> str:
    root, digest = Path(__file__).resolve().parents[2], hashlib.sha256()
    for folder in folders:
        for path in sorted((root / folder).rglob("*.py")):
            if not any(part.startswith(".") for part in path.relative_to(root).parts):
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"


@functools.cache
def fingerprint() -> str:
    """The version and a digest of the source: two checkouts of one version can still differ."""
    return _with_digest("models", "filters", "pipeline")


@functools.cache
def code() -> str:
    """The same, of the source that computes results."""
    return _with_digest("models", "filters", "pipeline/cells", "pipeline/fitting")
