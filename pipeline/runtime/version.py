"""Which code this is."""

import functools
import hashlib
from pathlib import Path

__version__ = "0.1.0"


@functools.cache
def fingerprint() -> str:
    """The version and a digest of the source: two checkouts of one version can still differ."""
    root, digest = Path(__file__).resolve().parents[2], hashlib.sha256()
    for package in ("models", "filters", "pipeline"):
        for path in sorted((root / package).rglob("*.py")):
            if not any(part.startswith(".") for part in path.relative_to(root).parts):
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"
