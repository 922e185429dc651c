title: Lorenz-96 fully observed at intervals of 0.6
tuning: false
shared: >-
  model=lorenz96 dim=40 obs=identity model.obs_std=1
  model.start=first_axis model.prior_std=0.03162277660168379 model.diffusion=0
  model.dt=0.6 model.substeps=12 model.steps=1001 burn_in=20 seeds=10
sweeps:
  - method=bsdef,ienks
  - method=ienks method.samples=25 method.inflation=1.2 method.lag=1
source: DAPPER
record: {score: 0.46, by: an iterative ensemble Kalman filter with 25 members}
published:
  - {method: ienks, samples: 25, score: 0.46}
