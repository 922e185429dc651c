"""What is estimated. A `Model` has dynamics, a sensor and a prior, and can simulate a truth with its observations.

model = models.sde(drift=lambda x: -x, diffusion=0.3, obs_std=0.1)
run = model.simulate(seed=0)
"""

from models.arguments.settings import InputError
from models.building.builders import discrete, external, sde
from models.model import Model, Simulation
from models.numerics.draws import Stream
from models.problems.bearings import bearings
from models.problems.double_well import double_well
from models.problems.flows.kolmogorov import kolmogorov
from models.problems.flows.qg import qg
from models.problems.flows.sqg import sqg
from models.problems.kuramoto_sivashinsky import kuramoto_sivashinsky
from models.problems.linear import linear
from models.problems.lorenz63 import lorenz63
from models.problems.lorenz96 import lorenz96
from models.problems.planar import lennard_jones, synthetic
from models.problems.ricker import ricker
from models.problems.stochastic_volatility import stochastic_volatility
from models.problems.two_scale import two_scale, two_scale_slow
from models.sensors.observation import Observation
from models.unknown import with_unknown

__all__ = [
    "InputError",
    "Model",
    "Observation",
    "Simulation",
    "Stream",
    "bearings",
    "discrete",
    "double_well",
    "external",
    "kolmogorov",
    "kuramoto_sivashinsky",
    "lennard_jones",
    "linear",
    "lorenz63",
    "lorenz96",
    "qg",
    "ricker",
    "sde",
    "sqg",
    "stochastic_volatility",
    "synthetic",
    "two_scale",
    "two_scale_slow",
    "with_unknown",
]
