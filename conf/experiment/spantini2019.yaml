title: Lorenz-96 half observed at long intervals, as in Spantini, Baptista and Marzouk (2019)
tuning: false
shared: >-
  model=lorenz96 dim=40 obs=identity model.observe_every=2 model.obs_std=0.7071067811865476
  model.start=first_axis model.prior_std=0.31622776601683794 model.diffusion=0
  model.dt=0.4 model.substeps=20 model.steps=2001 burn_in=20 seeds=10
sweeps:
  - method=bsdef
  - method=ienks method.samples=100
  - method=etkf method.samples=100 method.inflation=1.1
  - method=letkf method.samples=100 method.inflation=1.02 method.radius=4
source: DAPPER
record: {score: 0.43, by: an iterative ensemble Kalman smoother with 100 members}
published:
  - {method: ienks, score: 0.43}
  - {method: etkf, score: 0.97}
  - {method: letkf, score: 0.84}
