"""Each hand-written kernel against the library call that it replaces, at sizes that the filters use."""

import timeit

import numpy as np
import scoringrules
from scipy import special, stats

import models
from filters import Ensemble, Mixture
from filters.numerics.eigen import batched_eigh
from filters.numerics.gaussians import _orthonormalise, factorise, moments, products
from filters.numerics.weights import normalise, resample
from models.sensors.operators import cube_root
from pipeline.runtime.resources import dedicate_process


def pairs():
    """name: (ours, the library's)."""
    rng = models.Stream.of(0, "kernels")
    x, shares = rng.normal(size=(20, 2000)), rng.dirichlet(np.ones(2000))
    few, cov = x[:3].copy(), np.cov(x)
    mixture = Mixture.gaussian(np.zeros(20), cov)
    normal = stats.multivariate_normal(np.zeros(20), cov)
    grams = (lambda roots: roots @ roots.mT)(rng.normal(size=(320, 10, 10)))
    frame = rng.normal(size=(23, 24))

    def flows(model, points):
        plain = models.sde(model.dynamics.drift, dim=model.dim).dynamics
        return lambda: model.dynamics.flow(points.T, 0.01, 5), lambda: plain.flow(points.T, 0.01, 5)

    def summary():
        crps = scoringrules.crps_ensemble(np.zeros(20), x, backend="numpy")
        return x.mean(axis=1), x.std(axis=1), np.quantile(x, [0.025, 0.975], axis=1), crps

    return {
        "normal draws": (lambda: rng.normals(2000, 20), lambda: rng.standard_normal((2000, 20))),
        "cube root": (lambda: cube_root(x.T), lambda: np.cbrt(x.T)),
        "Lorenz-96 steps": flows(models.lorenz96(20), x),
        "Lorenz-63 steps": flows(models.lorenz63(), few),
        "normalising weights": (lambda: normalise(x[0]), lambda: np.exp(x[0] - special.logsumexp(x[0]))),
        "systematic resampling": (
            lambda: resample(shares, 2000, rng),
            lambda: np.searchsorted(shares.cumsum(), (np.arange(2000) + rng.random()) / 2000),
        ),
        "Cholesky root and inverse, d=20": (
            lambda: factorise(cov[None]),
            lambda: np.linalg.inv(np.linalg.cholesky(cov)),
        ),
        "products, d=3": (lambda: products(few, few, True), lambda: few @ few.T),
        "products, d=20": (lambda: products(x, x, True), lambda: x @ x.T),
        "weighted moments, d=20": (lambda: moments(x, shares[None]), lambda: np.cov(x, aweights=shares)),
        "Gaussian density, d=20": (lambda: mixture.log_terms(x.T), lambda: normal.logpdf(x.T)),
        "eigenvectors, 10 × 10": (lambda: batched_eigh(grams), lambda: np.linalg.eigh(grams)),
        "orthonormal frame, 23 × 24": (lambda: _orthonormalise(frame.copy()), lambda: np.linalg.qr(frame.T)),
        "ensemble summary": (lambda: Ensemble(x.T).summary(np.zeros(20)), summary),
    }


if __name__ == "__main__":
    dedicate_process()
    for name, pair in pairs().items():
        seconds = np.min([[timeit.timeit(call, number=10) for call in pair] for _ in range(30)], axis=0)
        print(f"{name:34} {seconds[1] / seconds[0]:5.1f} times as fast")
