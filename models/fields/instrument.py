"""What a model with a layout knows about its reports before it has any: their function and their noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from models.distributions.errors import Distribution
from models.distributions.noise import Noise
from models.fields.layout import Layout
from models.fields.reports import PointOperator, Sites
from models.numerics.arrays import Array, Field
from models.numerics.differences import SINGLE
from models.sensors.sensor import Sensor


@dataclass(frozen=True, eq=False)
class Instrument:
    """`std` (d,) is the noise of a report that has none of its own. It is interpolated like the state."""

    layout: Layout
    function: Field | None
    std: Array
    distribution: Distribution

    def fixed(self, sites: Sites) -> Sensor:
        matrix = self.layout.interpolation(sites.places, sites.variables)
        noise = Noise(np.where(np.isnan(sites.std), matrix @ self.std, sites.std))
        observe, places = PointOperator(matrix, self.function), self.layout.positions(sites.places)
        sensor = Sensor(
            observe, len(places), noise, distribution=self.distribution, places=places, sites=sites
        )
        return replace(sensor, precision=SINGLE) if getattr(self.function, "is_single", False) else sensor

    def once(self, sites: Sites, reject: float | None = None) -> Sensor:
        """For the reports of one time."""
        return replace(self.fixed(sites), moves=True, reject=reject)

    def moving(self, sites_at: Callable[[float], Sites], first: float, reject: float | None = None) -> Sensor:
        def at(time: float, inputs: Array | None = None) -> Sensor:
            return replace(self.once(sites_at(time), reject), at=at)

        return at(first)
