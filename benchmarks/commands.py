"""Run the real command in a scratch folder, and watch its clock and memory."""

import contextlib
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from pipeline.report.tables import number

SAVED = Path(__file__).resolve().with_name("saved")


class Outcome(NamedTuple):
    seconds: float
    peak_mb: float  # of the driver alone
    output: str
    seen: dict[str, float]


def command(line, module="pipeline.run", watch=()):
    """`seen` holds the time at which each text in `watch` was first printed."""
    with tempfile.NamedTemporaryFile("r") as log, open(log.name, "w") as sink:
        began, peak, output, seen = time.perf_counter(), 0, "", {}
        process = psutil.Popen([sys.executable, "-m", module, *line.split()], stdout=sink, stderr=sink)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            output += log.read()
            seen |= {
                text: time.perf_counter() - began for text in watch if text in output and text not in seen
            }
            time.sleep(0.02)
        output += log.read()
        seconds = time.perf_counter() - began
    if process.returncode:
        raise SystemExit(output)
    return Outcome(seconds, peak / 1e6, output, dict.fromkeys(watch, seconds) | seen)


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield


def save(name, table):
    """Print a DataFrame, and keep it in saved/, from which `python docs/tables.py` writes it into the manual."""
    text = table.map(lambda value: number(value) if isinstance(value, float) else value)
    print(text.to_string(index=False), flush=True)
    text.to_csv(SAVED / f"{name}.csv", index=False)
