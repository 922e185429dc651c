"""A learned filter in PyTorch, for a ring whose components are all observed.

It keeps one state, where an ensemble filter keeps several. A small convolutional network turns the forecast and the
innovation into the analysis and its spread, as in Bocquet and others (2024, Chaos 34, 091104). It also passes a few
hidden fields on to its next step. It is trained through short stretches of the whole cycle.

    filterbench experiment=sakov2008 method=examples/learned/filter.py
"""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

import filters

HIDDEN, BATCH, STRETCH = 8, 32, 8
SCALE = 5.0  # about the size of the states


def ring(inputs, outputs, width=5):
    return nn.Conv1d(inputs, outputs, width, padding=width // 2, padding_mode="circular")


class Analysis(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.features = nn.Sequential(ring(1 + HIDDEN, width), nn.SiLU(), ring(width, width), nn.SiLU())
        self.gains, self.taps = ring(width, 9, 3), range(-4, 5)
        self.memory, self.log_std = ring(width, HIDDEN, 3), ring(width, 1, 1)

    def forward(self, forecast, values, hidden):
        """The analysis is linear in the innovations, with a banded gain that depends on the flow."""
        features = self.features(torch.cat([forecast[:, None] / SCALE, hidden], 1))
        near = torch.stack([torch.roll(values - forecast, tap, 1) for tap in self.taps], 1)
        usual = 0.3 * near[:, len(self.taps) // 2]
        analysis = forecast + usual + 0.2 * (self.gains(features) * near).sum(1)
        return analysis, torch.tanh(self.memory(features)), self.log_std(features.detach())[:, 0] - 1


class Flow(torch.autograd.Function):
    """The model's own flow. Its adjoint comes from differences, since components far apart do not interact."""

    @staticmethod
    def forward(context, x, model):
        points, dim = x.detach().double().numpy(), x.shape[1]
        colours = next(count for count in range(min(10, dim), dim + 1) if dim % count == 0)
        nudges = np.vstack([np.zeros(dim), np.arange(dim) % colours == np.arange(colours)[:, None]])
        moved = model.flow(
            (points[:, None] + 1e-6 * nudges).reshape(-1, dim), 0.0, *model.schedule(0.0, model.dt)
        )
        moved = torch.tensor(np.reshape(moved, (len(x), -1, dim)))
        context.slopes = ((moved[:, 1:] - moved[:, :1]) / 1e-6).float()
        return moved[:, 0].float()

    @staticmethod
    def backward(context, gradient):
        _, colours, dim = context.slopes.shape
        own = (context.slopes * gradient[:, None])[:, torch.arange(dim) % colours]
        apart = (torch.arange(dim) - torch.arange(dim)[:, None] + colours // 2) % dim
        return (own * (apart < colours)).sum(2), None


@dataclass(frozen=True)
class LearnedFilter(filters.Filter):
    updates: int = 3000
    width: int = 32

    def train(self, model, simulations, rng):
        torch.manual_seed(int(rng.integers(2**31)))
        runs = [next(simulations) for _ in range(BATCH)]
        truth = torch.tensor(np.array([run.truth for run in runs])).float()
        noise, network = torch.tensor(model.sensor.noise.std).float(), Analysis(self.width)
        optimiser = torch.optim.Adam(network.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimiser, 5e-3, total_steps=self.updates, pct_start=0.1
        )
        row = len(runs[0].times)
        for _ in range(self.updates):
            if row + STRETCH >= len(runs[0].times):
                row, x, hidden = 0, truth[:, 0], torch.zeros(BATCH, HIDDEN, model.dim)
            x, hidden, loss = x.detach(), hidden.detach(), 0.0
            for state in truth[:, row + 1 : row + 1 + STRETCH].unbind(1):
                x, hidden, log_std = network(
                    Flow.apply(x, model), state + noise * torch.randn_like(state), hidden
                )
                squares = (x - state) ** 2
                loss = loss + squares.mean(1).sqrt().mean()
                loss = loss + 0.1 * (log_std + 0.5 * squares.detach() * torch.exp(-2 * log_std)).mean()
            row += STRETCH
            optimiser.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            optimiser.step()
            schedule.step()
        return network.state_dict()

    @functools.cached_property
    def network(self):
        network = Analysis(self.width)
        network.load_state_dict({name: torch.tensor(array) for name, array in self.trained.items()})
        return network.requires_grad_(False)

    def start(self, model, rng):
        hidden = np.zeros((1, HIDDEN, model.dim), np.float32)
        return filters.Mixture.gaussian(model.prior_mean, model.prior.cov, {"hidden": hidden})

    def step(self, model, belief, observation, rng):
        forecast = model.advance(belief.means, observation.start, observation.time, rng)
        values = np.where(observation.seen, observation.values, forecast)
        given = (torch.tensor(each).float() for each in (forecast, values, belief.carried["hidden"]))
        mean, hidden, log_std = (each.numpy() for each in self.network(*given))
        after = filters.Mixture.gaussian(mean[0], np.diag(np.exp(2.0 * log_std[0])), {"hidden": hidden})
        return filters.Step(after, forecast=(forecast, None))
