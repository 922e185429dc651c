"""`sde` and `discrete`: a checked model from plain functions and numbers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

from numpy.typing import ArrayLike

from models.arguments.settings import InputError, Positive, Range, check
from models.building.assembly import assemble
from models.building.on_layout import on_layout
from models.building.specification import Beginning, Motion, Running, Sensing, Space, Specification, picked
from models.dynamics import Integrator
from models.frameworks import FrameworkFunction, FrameworkSimulator, framework_of
from models.layout import Layout
from models.model import Model
from models.noise import DistributionName
from models.program import Program

_Function = Callable[..., Any]
_ONLY_CONTINUOUS = ("drift", "diffusion", "substeps", "integrator", "divergence")


def sde(
    drift: _Function,
    diffusion: ArrayLike | _Function = 0.0,
    observe: _Function | None = None,
    *,
    obs_std: ArrayLike | _Function | None = None,
    obs_cov: ArrayLike | _Function | None = None,
    obs_noise: DistributionName = "gaussian",
    angles: ArrayLike | None = None,
    state_angles: ArrayLike | None = None,
    log_likelihood: _Function | None = None,
    sample_observation: _Function | None = None,
    prior_mean: ArrayLike = 0.0,
    prior_std: ArrayLike | None = None,
    prior_cov: ArrayLike | None = None,
    prior_weights: ArrayLike | None = None,
    sample_prior: _Function | None = None,
    prior_time: float | None = None,
    dim: int | None = None,
    input_dim: int | None = None,
    inputs: ArrayLike | _Function | None = None,
    dt: float = 0.1,
    steps: int = 100,
    substeps: int = 1,
    integrator: Integrator = "rk4",
    divergence: _Function | float | None = None,
    positions: ArrayLike | None = None,
    channel_positions: ArrayLike | _Function | None = None,
    period: float | None = None,
    to_state: _Function | None = None,
    compile: bool = True,
    layout: Any = None,
    periodic: Mapping[str, float] | None = None,
    sensor: _Function | None = None,
    network: Any = None,
    bounds: tuple[Any, Any] | None = None,
    state_names: Sequence[str] | None = None,
) -> Model:
    """Build the model dX = drift(X) dt + diffusion dW, which is seen as observe(X) + noise.

    Functions map arrays (..., d) row by row, so index them with x[..., i]. Any of them may also name an
    argument `t` to get the time, and `u` to get the inputs. They are tried on a few points here. The drift
    and `observe` may be PyTorch modules or JAX functions. After each
    integrator step of length h, diffusion · √h · N(0, I) is added.

    Args:
        drift: The function b, from (..., d) to (..., d).
        diffusion: σ, as a number, a vector (d,) or a matrix (d, m). Zeros are allowed. It may be a function
            of `t` or `u` that gives one of these. A function that names `x` gives (..., d) or (..., d, m),
            and makes the equation Itô's.
        observe: The function h, from (..., d) to (..., r). By default the state itself is observed.
        obs_std: Standard deviation of the observation noise, as a number, a vector (r,) or a matrix root, or
            a function of `t` or `u` that gives one. By default 1. Only the Kalman filters take 0.
        obs_cov: The noise's covariance matrix (r, r), in place of obs_std.
        obs_noise: The noise's distribution. A distribution other than the Gaussian needs uncorrelated channels.
        angles: The numbers of the channels that are angles in radians. They are compared modulo 2π.
        state_angles: The numbers of the state's components that are angles in radians. Their means, spreads,
            errors and updates are taken on the circle. Functions get them between −π and π.
        log_likelihood: In place of added noise, any log p(y | x) with its constants. It maps x (..., d) and y
            (r,) to (...), and must skip the channels of y that are NaN. If obs_std or obs_cov is given too,
            Gaussian methods use that noise and `observe` instead.
        sample_observation: Draws observations (..., r) from x (..., d) and a generator. A model with its own
            likelihood needs this to be simulated.
        prior_mean: Mean of the Gaussian prior, as a number or a vector (d,).
        prior_std: Its standard deviation, as a number, a vector (d,) or a matrix root. By default 1.
        prior_cov: Its covariance matrix (d, d), in place of prior_std.
        prior_weights: The weights (K,) of a prior that is a Gaussian mixture. prior_mean, and prior_std or
            prior_cov, then have an entry for each kernel.
        sample_prior: In place of those, a function of a count and a generator that draws points (count, d).
        prior_time: When the prior holds. By default, one dt before the first observation.
        dim: The number d of components. By default it is the length of the vectors given, or else the least
            that the functions accept.
        input_dim: Number of inputs. A function that names `u` gets an array (input_dim,).
        inputs: The inputs of simulations, as an array (steps, input_dim) or a function of the observation's
            time. Row n holds over the interval that ends at observation n, and at that observation.
        dt: Time between observations.
        steps: Number of observations in a simulation.
        substeps: Integrator steps in one dt.
        integrator: Runge–Kutta of order four, Euler, or "exact" for a drift that is linear in x.
        divergence: div b, as a constant or a function from (..., d) to (...). Only `bsdef_paper` and the
            ablations of `bsdef` use it. By default it is found by finite differences.
        positions: Where the components lie, (d,) or (d, k), for localisation.
        channel_positions: Where the channels lie, (r,) or (r, k). By default the same as positions. For
            channels that move, give a function of `t` or `u`.
        period: The length of the ring, if the positions lie on one.
        to_state: For a model that serves as the truth of another: maps (..., d) to that model's state.
        compile: Whether filters trace the drift and the sensor, to run them at compiled speed.
        layout: An xarray DataArray or Dataset whose variables and coordinates are those of the state. Functions
            then get and return arrays of its shape, or dicts of them. Means and deviations have its shape too.
        periodic: The period of each of the layout's axes that wraps, by its name.
        sensor: With a layout, the function through which each reported value is seen, such as np.arctan.
        network: With a layout, where a simulation is observed: a number of random grid points, a table with a
            column for each axis, or a function of the time that gives such a table. By default everywhere.
        bounds: The limits (low, high) of the state. Each is a number, has one entry for each component, or is
            None. The bounds reflect the noise and the prior, and functions see only states inside them.
        state_names: A name for each component. Results, CSV files and figures then use these in place of numbers.

    Returns:
        The model.

    Raises:
        InputError: If a value or a function's result has the wrong shape or range.

    Examples:
        >>> model = models.sde(lambda x: x - x**3, diffusion=0.9, observe=np.square, obs_std=0.3, steps=20)
        >>> model.simulate(seed=0).observations.shape
        (20, 1)
    """
    specification = Specification(
        Motion("drift", drift, "diffusion", diffusion, substeps, integrator, divergence),
        Sensing(
            observe=observe,
            obs_std=obs_std,
            obs_cov=obs_cov,
            obs_noise=obs_noise,
            angles=angles,
            log_likelihood=log_likelihood,
            sample_observation=sample_observation,
            channel_positions=channel_positions,
            sensor=sensor,
            network=network,
        ),
        Beginning(prior_mean, prior_std, prior_cov, prior_weights, sample_prior, prior_time),
        Space(dim, state_angles, bounds, positions, period, layout, periodic, state_names),
        Running(dt, steps, input_dim, inputs, to_state, compile),
    )
    return _built(specification)


def discrete(
    transition: _Function | None = None,
    noise_std: ArrayLike | _Function | None = None,
    observe: _Function | None = None,
    *,
    noise_cov: ArrayLike | _Function | None = None,
    sample_transition: _Function | None = None,
    counts: ArrayLike | None = None,
    dt: float = 1.0,
    by_clock: bool = False,
    **others: Any,
) -> Model:
    """Build a model in discrete time: x′ = transition(x) + noise, or any simulator.

    By default there is one transition from each observation to the next, whatever their times are. Functions
    may name `t` and `u`, as for `sde`. In a transition, `t` is the time of the state that it is given.

    Args:
        transition: The map, from (..., d) to (..., d).
        noise_std: Standard deviation of its Gaussian noise, in any form that `diffusion` has in `sde`. By
            default 0.
        observe: As for `sde`.
        noise_cov: The noise's covariance matrix (d, d), or a function of `t` or `u` that gives it, in place
            of noise_std.
        sample_transition: In place of those three, a function of points (n, d) and a generator that draws the
            next points (n, d).
        counts: The numbers of a simulator's components that are whole numbers. Methods that make states of
            their own round these first. By default, those that stay whole in some trial paths.
        dt: The time between observations, where they have no times of their own.
        by_clock: Whether to take one transition for each dt that has passed, and not one for each observation.
            With a layout, and from a `prior_time` to the first observation, that is always done.
        **others: The arguments of `sde` for the sensor, the prior, the inputs and the simulation, such as
            obs_std, log_likelihood, prior_mean, dim and steps.

    Returns:
        The model.

    Examples:
        >>> model = models.discrete(lambda x: 0.9 * x, noise_std=0.5, obs_std=1.0, steps=20)
        >>> model.simulate(seed=0).truth.shape
        (20, 1)
    """
    usual = {
        name: value for name, value in (sde.__kwdefaults__ or {}).items() if name not in _ONLY_CONTINUOUS
    }
    for name in others.keys() - usual.keys():
        raise InputError(f"{name} is not an argument of models.discrete: the others are {', '.join(usual)}")
    if (transition is None) == (sample_transition is None):
        raise InputError(
            "give either transition, a map with Gaussian noise, or sample_transition, a simulator"
        )
    if sample_transition is not None and not (noise_std is None is noise_cov):
        raise InputError("sample_transition draws its own noise, so it takes neither noise_std nor noise_cov")
    if transition is not None and counts is not None:
        raise InputError("counts goes with sample_transition")
    if noise_std is not None and noise_cov is not None:
        raise InputError("give either noise_std or noise_cov, not both")
    if transition is not None:
        motion = Motion("transition", transition, "noise_std", noise_std, by_clock=by_clock)
    else:
        assert sample_transition is not None
        motion = Motion(
            "sample_transition", sample_transition, "noise_std", None, by_clock=by_clock, counts=counts
        )
    if noise_cov is not None:
        motion = replace(motion, noise_name="noise_cov", noise=noise_cov)
    keywords = {**usual, **others, "observe": observe, "dt": dt}
    groups = (
        picked(Sensing, keywords),
        picked(Beginning, keywords),
        picked(Space, keywords),
        picked(Running, keywords),
    )
    return _built(Specification(motion, *groups))


def external(
    command: Sequence[Any], *, time_limit: float = 600.0, retries: int = 0, dt: float = 1.0, **others: Any
) -> Model:
    """Build a model in discrete time whose transition is an outside program.

    The program runs once for each member and each dt, in an empty folder of its own. It must give the same result
    for the same input; add noise with `noise_std`. Its CPU time counts in the filter's cost.

    Args:
        command: A list of words, which no shell reads. In them, {input} and {output} become the paths of two files,
            and {start} and {stop} the times. The program reads one state from the first file, and writes the next
            to the second. They are .npy files of doubles, or with a layout NetCDF files of its variables.
        time_limit: Seconds after which one run of the program is ended, and counts as a failure.
        retries: How often a failure is tried again. After that, the error names the member and shows the end of the
            program's messages.
        dt: The time that one run of the program covers.
        **others: The arguments of `discrete`, such as dim, layout, noise_std and obs_std. `by_clock` is true by
            default.

    Returns:
        The model.

    Examples:
        >>> model = models.external(["cp", "{input}", "{output}"], dim=2, noise_std=0.1, steps=3)
        >>> model.simulate(seed=0).truth.shape
        (3, 2)
    """
    layout = None
    if others.get("layout") is not None:
        layout = Layout.of(others["layout"], others.get("periodic"))
    limits = check("time_limit", Positive, time_limit), check("retries", Annotated[int, Range(0)], retries)
    program = Program(command, check("dt", Positive, dt), layout, *limits)
    return discrete(program, dt=dt, **{"by_clock": True, **others, "compile": False})


def _built(specification: Specification) -> Model:
    """Functions of PyTorch and JAX first become NumPy's, and functions of fields those of flat states."""
    space, sensing = specification.space, specification.sensing
    layout = None
    if space.layout is not None:
        layout = Layout.of(space.layout, space.periodic)
    else:
        for name, value in (
            ("periodic", space.periodic),
            ("sensor", sensing.sensor),
            ("network", sensing.network),
        ):
            if value is not None:
                raise InputError(f"{name} needs a layout")
    outside = _framework_functions(specification, layout)
    specification = specification.with_functions(outside)
    if layout is None:
        model = assemble(specification)
    else:
        model = on_layout(specification, layout)
    return replace(
        model,
        runs_outside=bool(outside) or specification.motion.is_program,
        weights="".join(each.framework.digest() for each in outside.values()),
    )


def _framework_functions(specification: Specification, layout: Layout | None) -> dict[str, Any]:
    functions = {**specification.functions(), "sensor": specification.sensing.sensor}
    found: dict[str, Any] = {}
    if callable(draw := functions.get("sample_transition")) and (framework := framework_of(draw)):
        found["sample_transition"] = FrameworkSimulator(draw, framework)
    for name in ("drift", "transition", "observe", "sensor"):
        function = functions.get(name)
        if callable(function) and (framework := framework_of(function)):
            found[name] = FrameworkFunction(name, function, framework, None if name == "sensor" else layout)
    return found
