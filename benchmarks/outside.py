"""What it costs to use a PyTorch or JAX function as a model, and what a second worker gains for a program.

python benchmarks/outside.py
"""

import re
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import jax
import numpy as np
import torch

import models

PROGRAM = """
import models

def build():
    return models.external(["sh", "step.sh", "{input}", "{output}"], dim=4, noise_std=0.3, steps=12)
"""


def overhead():
    torch.set_num_threads(1)
    network = torch.nn.Sequential(*(torch.nn.Linear(a, b) for a, b in ((40, 512), (512, 512), (512, 40))))
    weights = [jax.numpy.asarray(each.weight.detach().numpy().T) for each in network]
    function = jax.jit(lambda x: x @ weights[0] @ weights[1] @ weights[2])
    for count in (20, 200, 2000):
        x = np.asfortranarray(np.random.default_rng(0).standard_normal((count, 40)))
        tensor, array = torch.tensor(x).float().contiguous(), jax.numpy.asarray(x)
        direct = {
            network: torch.no_grad()(lambda tensor=tensor: network(tensor)),
            function: lambda array=array: function(array).block_until_ready(),
        }
        for name, (own, call) in zip(("PyTorch", "JAX"), direct.items(), strict=True):
            model = models.discrete(own, dim=40)
            calls = call, lambda model=model, x=x: model.advance(x, 0.0, 1.0, None)
            alone, ours = (
                np.min([[timeit.timeit(each, number=5) for each in calls] for _ in range(20)], axis=0) / 5
            )
            print(
                f"{name}, {count} points: {1e3 * alone:.2f} ms directly, and {ours / alone:.2f} times that as a model"
            )


def workers():
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "own.py").write_text(PROGRAM)
        Path(folder, "step.sh").write_text('sleep 0.1\ncp "$1" "$2"\n')
        for count in (1, 2):
            line = f"model=own.py method=etkf method.samples=40 seeds=1 report=false cluster.workers={count}"
            command = [sys.executable, "-m", "pipeline.run", *line.split(), f"store={count}.zarr"]
            output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
            seconds[count] = float(re.search(r"in ([\d.]+) s", output)[1])
    print(f"one run of a program: {seconds}, so two workers are {seconds[1] / seconds[2]:.2f} times as fast")


if __name__ == "__main__":
    overhead()
    workers()
