title: Lorenz-96 as in Sakov and Oke (2008)
shared: >-
  model=lorenz96 dim=40 obs=identity model.start=first_axis model.prior_std=0.03162277660168379
  model.diffusion=0 model.obs_std=1 model.dt=0.05 model.steps=1001 burn_in=20 seeds=10
sweeps:
  - method=enkf method.samples=40 method.inflation=1.06
  - method=etkf method.samples=24 method.inflation=1.013
  - method=letkf method.samples=7 method.inflation=1.04 method.radius=4
source: DAPPER
published:
  - {method: enkf, score: 0.22}
  - {method: etkf, score: 0.18}
  - {method: letkf, score: 0.22}
