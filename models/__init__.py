"""What is estimated: dynamics, observations, priors and simulation."""

from models.build import sde
from models.draws import Stream
from models.model import Model, Simulation
from models.observation import Observation
from models.parameters import InputError
from models.problems.double_well import double_well
from models.problems.linear import linear
from models.problems.lorenz63 import lorenz63
from models.problems.lorenz96 import lorenz96
from models.problems.planar import lennard_jones, synthetic

__all__ = [
    "InputError",
    "Model",
    "Observation",
    "Simulation",
    "Stream",
    "double_well",
    "lennard_jones",
    "linear",
    "lorenz63",
    "lorenz96",
    "sde",
    "synthetic",
]
