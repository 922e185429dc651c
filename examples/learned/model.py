"""A learned model of Lorenz-96, as the filter's model against the true one.

python examples/learned/model.py    # learns from a simulation, and writes learned_model.pt
filterbench model=examples/learned/model.py truth=lorenz96 ...    # docs/learning.md has the whole line
"""

import numpy as np
import torch
from torch import nn

import models

DIM, DT = 40, 0.05


class Transition(nn.Module):
    """Two stages of a convolution with products, which is what advection looks like."""

    def __init__(self, width=24):
        super().__init__()
        self.first = nn.Conv1d(1, 2 * width, 5, padding=2, padding_mode="circular")
        self.last = nn.Conv1d(width, 1, 1)

    def slope(self, x):
        left, right = self.first(x[:, None] / 5).chunk(2, 1)
        return self.last(left * torch.tanh(right / 3) * 3)[:, 0]

    def forward(self, x):
        return x + self.slope(x + self.slope(x) / 2)


def learn(path="learned_model.pt", updates=3000):
    torch.manual_seed(0)
    true = models.lorenz96(DIM, diffusion=0, start="attractor", dt=DT, steps=4000)
    states, network = torch.tensor(true.simulate(seed=10**6).truth).float(), Transition()
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-2, total_steps=updates)
    for _ in range(updates):
        rows = torch.randint(len(states) - 1, (32,))
        optimiser.zero_grad()
        nn.functional.mse_loss(network(states[rows]), states[rows + 1]).backward()
        optimiser.step()
        schedule.step()
    torch.save(network.state_dict(), path)


def build(weights="learned_model.pt", noise_std=0.03, steps=400):
    network = Transition()
    network.load_state_dict(torch.load(weights))
    return models.discrete(
        network,
        noise_std,
        prior_mean=np.full(DIM, 2.0),
        prior_std=4.0,
        dt=DT,
        steps=steps,
        positions=np.arange(DIM),
        period=DIM,
    )


if __name__ == "__main__":
    learn()
