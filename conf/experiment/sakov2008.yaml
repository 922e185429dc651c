title: Lorenz-96 as in Sakov and Oke (2008)
shared: >-
  model=lorenz96 dim=40 obs=identity model.start=first_axis model.prior_std=0.03162277660168379
  model.diffusion=0 model.obs_std=1 model.dt=0.05 model.steps=1001 burn_in=20 seeds=10
sweeps:
  - method=ienks method.lag=16
  - method=bsdef,eakf,var3d,climatology
  - method=ekf method.inflation=1.0593  # the covariance grows tenfold in unit time
  - method=enkf method.samples=40 method.inflation=1.06
  - method=etkf method.samples=24 method.inflation=1.013
  - method=letkf method.samples=7 method.inflation=1.04 method.radius=4
source: DAPPER
record: {score: 0.18, by: an ETKF with 24 members}
published:
  - {method: ekf, score: 0.24}
  - {method: var3d, score: 0.41}
  - {method: climatology, score: 3.6}
  - {method: enkf, score: 0.22}
  - {method: etkf, score: 0.18}
  - {method: letkf, score: 0.22}
