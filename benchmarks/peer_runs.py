"""One timed run in a peer's own environment: peer_runs.py CASE PROBLEM.npz. Prints seconds and RMSE."""

import sys
import time

import numpy as np
from plain_numpy import NOISE, OBS_STD, rk4


def timed(function):
    began = time.process_time()
    function()
    return time.process_time() - began


def with_dapper(case, guess, truth, observations):
    import dapper.da_methods as da
    import dapper.mods as modelling
    import dapper.tools.progressbar

    dapper.tools.progressbar.disable_progbar = True
    if case == "paper_enkf":
        dim = len(guess)
        hmm = modelling.HiddenMarkovModel(
            modelling.Operator(M=dim, model=lambda x, t, dt: rk4(x), noise=0.1**2),
            modelling.Operator(M=dim, model=np.cbrt, noise=OBS_STD**2),
            modelling.Chronology(0.02, dko=1, Ko=len(observations) - 1, BurnIn=0),
            modelling.GaussRV(mu=guess, C=0.25),
        )
        method = da.EnKF("PertObs", N=10_000)
    else:
        from dapper.mods.Lorenz96.sakov2008 import HMM as hmm

        hmm.tseq.Ko = len(observations) - 1
        method = {
            "enkf": da.EnKF("PertObs", N=40, infl=1.06),
            "etkf": da.EnKF("Sqrt", N=24, infl=1.013, rot=True),
            "ienks": da.iEnKS("Sqrt", N=40, infl=1.01, rot=True, Lag=2),
            "letkf": da.LETKF(N=7, infl=1.04, rot=True, loc_rad=4),
        }[case]
    states = np.vstack([truth[:1], truth])
    seconds = timed(lambda: method.assimilate(hmm, states, observations, liveplots=False))
    estimates = np.array(method.stats.mu.a)
    # Again with its statistics switched off, which leaves what our cpu_seconds measures.
    type(method.stats).assess = lambda *args, **kwargs: None
    return seconds, timed(lambda: method.assimilate(hmm, states, observations, liveplots=False)), estimates


def with_particles(guess, observations):
    import particles
    from particles.collectors import Moments

    class Bootstrap(particles.FeynmanKac):
        def M0(self, count):
            return self.M(0, guess + 0.5 * np.random.standard_normal((count, len(guess))))  # noqa: NPY002

        def M(self, t, previous):
            return rk4(previous) + NOISE * np.random.standard_normal(previous.shape)  # noqa: NPY002

        def logG(self, t, previous, x):
            return -0.5 * np.square((np.cbrt(x) - observations[t]) / OBS_STD).sum(axis=1)

    particles.SMC(fk=Bootstrap(T=3), N=100).run()  # compiles its resampler
    full = particles.SMC(fk=Bootstrap(T=len(observations)), N=6000, collect=[Moments()])
    bare = particles.SMC(fk=Bootstrap(T=len(observations)), N=6000)
    return timed(full.run), timed(bare.run), np.array([m["mean"] for m in full.summaries.moments])


if __name__ == "__main__":
    case, problem = sys.argv[1], np.load(sys.argv[2])
    guess, truth, observations = (problem[name] for name in ("guess", "truth", "observations"))
    results = (
        with_particles(guess, observations) if case == "pf" else with_dapper(case, guess, truth, observations)
    )
    print(*results[:2], np.sqrt(np.square(results[2] - truth).mean(axis=1)).mean())
