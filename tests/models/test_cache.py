"""The cache of compiled code, in real processes."""

import os
import subprocess
import sys

SOURCE = "from models.numerics.jit import compiled\n@compiled\ndef f(x):\n    return x + {}\n"


def test_a_damaged_or_stale_file_is_compiled_again(tmp_path):
    def run():
        code = "import kernel; print(kernel.f(1), sum(kernel.f.stats.cache_hits.values()))"
        environment = {
            **os.environ,
            "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True)

    (tmp_path / "kernel.py").write_text(SOURCE.format(1))
    assert run() == "2 0\n"
    (file,) = tmp_path.rglob("*.nbc")
    old = file.read_bytes()
    file.write_bytes(old[:-40] + bytes(40))
    assert [run(), run()] == ["2 0\n", "2 1\n"]
    (tmp_path / "kernel.py").write_text(SOURCE.format(2))
    assert run() == "3 0\n"
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(b"")  # as a full disk leaves it
    assert run() == "3 0\n"
