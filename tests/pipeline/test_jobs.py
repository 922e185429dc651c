"""The watch on Slurm's jobs, in states that a real Slurm shows only for a moment."""

import contextlib
from subprocess import CompletedProcess
from types import SimpleNamespace

from pipeline.dispatch import slurm


def test_a_completing_job_is_replaced_at_once_and_reported_by_its_final_state(monkeypatch, capsys):
    states = {}

    def call(command, *_):
        if command == "sbatch":
            states[len(states) + 1] = "RUNNING"
            return CompletedProcess(command, 0, f"Submitted batch job {len(states)}")
        return CompletedProcess(command, 0, "".join(f"{job} {state} None\n" for job, state in states.items()))

    monkeypatch.setattr(slurm, "_call", call)
    monkeypatch.setattr(slurm, "_POLL_SECONDS", (0.0, 0.0))
    jobs = slurm.Jobs(lambda name: SimpleNamespace(job_file=contextlib.nullcontext), 1)
    jobs.tend(0)
    for state in ("COMPLETING", "TIMEOUT"):
        states[1] = state
        jobs.tend(0)
        assert len(states) == 2
    assert capsys.readouterr().err == "note: job 1 ended as TIMEOUT, and is replaced\n"
