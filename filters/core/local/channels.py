"""Each channel as one number for each member, with a likelihood that depends on that number alone."""

from collections.abc import Callable

from models import Observation
from models.fields.reports import PointOperator
from models.numerics.arrays import Array, rows

LogLikelihood = Callable[[Array, Array | slice], Array]


def channel_values(members: Array, observation: Observation) -> tuple[Array, LogLikelihood]:
    """The seen channels' numbers (r, N), and the log-likelihood of any numbers (m, k) for some m of them.

    A report's number is the value at its place, before the sensor's function. Any other's is its whitened residual.
    """
    operator, log_density = observation.sensor.observe, observation.sensor.distribution.log_density
    if not isinstance(operator, PointOperator) or operator.function is None:
        return rows(observation.residuals(members.T)), lambda numbers, _: log_density(numbers)
    function, root, values = (
        operator.function,
        observation.whitening.root,
        observation.values[observation.seen],
    )

    def log_likelihood(numbers: Array, part: Array | slice) -> Array:
        return log_density((function(numbers) - values[part, None]) * root[part, None])

    return (operator.matrix @ members)[observation.seen], log_likelihood
