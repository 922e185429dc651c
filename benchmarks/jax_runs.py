"""One timed run in JAX's own environment: jax_runs.py CASE COUNT PROBLEM.npz. Prints seconds and a check value.

Each run returns the means and variances, in 64-bit floats. Compiling is left out.
"""

import os
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # before JAX starts its threads
jax.config.update("jax_enable_x64", True)
STEP, PUSH, CAMERA = 0.05, 0.5, 0.05
MEAN, STD = jnp.array([1.0, 0.0]), jnp.array([0.2, 0.5])


def rk4(drift, x, step):
    a = drift(x)
    b = drift(x + step / 2 * a)
    c = drift(x + step / 2 * b)
    return x + step / 6 * (a + 2 * b + 2 * c + drift(x + step * c))


def swung(x):
    return rk4(lambda x: jnp.stack([x[1], -9.81 * jnp.sin(x[0]) - 0.3 * x[1]]), x, STEP)


def ukf(y, _):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    noise, sensor = jnp.diag(jnp.array([1e-12, PUSH**2 * STEP])), jnp.eye(1) * CAMERA**2
    model = ParamsNLGSSM(swung(MEAN), jnp.diag(STD**2), swung, noise, lambda x: jnp.sin(x[:1]), sensor)
    result = unscented_kalman_filter(model, y, UKFHyperParams(1.0, 2.0, 1.0))
    return result.marginal_loglik.sum(), result.filtered_means, result.filtered_covariances


def filtered(method, y):
    import cuthbert

    first, rest = jax.random.split(jax.random.key(0))
    return cuthbert.filter(method, y, method.init_prepare(key=first), key=rest)


def pf(y, count):
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import systematic

    method = build_filter(
        lambda key: MEAN + STD * jax.random.normal(key, (2,)),
        lambda key, x, y: swung(x).at[1].add(PUSH * STEP**0.5 * jax.random.normal(key)),
        lambda before, x, y: jax.scipy.stats.norm.logpdf(y[0], jnp.sin(x[0]), CAMERA),
        count,
        systematic.resampling,
    )
    states = filtered(method, y)
    weights = jax.nn.softmax(states.log_weights, axis=1)[..., None]
    return states.log_normalizing_constant[-1], *((weights * states.particles**k).sum(axis=1) for k in (1, 2))


def enkf(y, count):
    from cuthbert.ensemble_kalman.ensemble_kalman_filter import build_filter

    def moved(x, key):
        x = rk4(lambda x: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8, x, 0.02)
        return x + 0.1 * 0.02**0.5 * jax.random.normal(key, x.shape)

    method = build_filter(
        lambda key: guess + 0.5 * jax.random.normal(key, guess.shape),
        lambda y: moved,
        lambda y: (jnp.cbrt, 0.1 * jnp.eye(len(y)), y),
        count,
    )
    states = filtered(method, y)
    return states.log_normalizing_constant[-1], states.ensemble.mean(axis=1), states.ensemble.var(axis=1)


if __name__ == "__main__":
    problem = np.load(sys.argv[3])
    guess, observations = jnp.array(problem["guess"]), jnp.array(problem["observations"])
    run, seconds = jax.jit(lambda y: globals()[sys.argv[1]](y, int(sys.argv[2]))), []
    for _ in range(4):
        began = time.process_time()
        loglik = jax.block_until_ready(run(observations))[0]
        seconds.append(time.process_time() - began)
    print(min(seconds[1:]), float(loglik))
