title: Lorenz-96 with forty variables, as in Bocquet, Pires and Wu (2010)
tuning: false
shared: >-
  model=lorenz96 dim=40 obs=identity model.observe_every=2 model.obs_std=1.5
  model.start=zero model.prior_std=0.03162277660168379 model.diffusion=0
  model.dt=0.05 model.steps=1280 burn_in=20 seeds=10
sweeps:
  - method=bsdef
  - method=ienks method.lag=16
  - method=ienks method.samples=19 method.inflation=1.04
  - method=etkf method.samples=24 method.inflation=adaptive
source: DAPPER, whose 0.58 is of the finite-size EnKF
record: {score: 0.45, by: an iterative ensemble Kalman smoother with adaptive inflation}
published:
  - {method: ienks, samples: 19, score: 0.46}
  - {method: etkf, score: 0.58}
