title: Lorenz-96 with Laplace noise, as in Tödter and Ahrens (2015)
tuning: false
shared: >-
  model=lorenz96 dim=80 obs=identity model.observe_every=2 model.obs_std=1 model.obs_noise=laplace
  model.start=zero model.prior_std=0.03162277660168379 model.diffusion=0
  model.dt=0.1 model.substeps=2 model.steps=1000 burn_in=20 seeds=10
sweeps:
  - method=bsdef
  - method=ienks method.lag=8
  - method=letkf method.samples=20 method.inflation=1.04 method.radius=5
source: DAPPER
record: {score: 0.43, by: an LETKF with 80 members}
published:
  - {method: letkf, score: 0.44}
