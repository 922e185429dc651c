title: Lorenz-96 with ten variables, as in Bocquet, Pires and Wu (2010)
tuning: false
shared: >-
  model=lorenz96 dim=10 obs=identity model.observe_every=2 model.obs_std=1.5
  model.start=zero model.prior_std=0.03162277660168379 model.diffusion=0
  model.dt=0.05 model.steps=1280 burn_in=20 seeds=10
sweeps:
  - method=bsdef
  - method=ienks method.lag=8
  - method=pf method.samples=800 method.threshold=0.2 method.jitter=0.8
source: DAPPER
record: {score: 0.28, by: a particle filter with the optimal proposal}
published:
  - {method: pf, score: 0.29}
