title: Lorenz-96 seen through ln |x|
tuning: false
shared: >-
  model=lorenz96 dim=40 obs=log_abs model.obs_std=1
  model.start=attractor model.prior_std=0.5 model.diffusion=0
  model.dt=0.05 model.steps=1000 burn_in=20 seeds=10
sweeps:
  - method=bsdef
  - method=enkf method.samples=1000
  - method=letkf method.samples=100 method.inflation=adaptive
