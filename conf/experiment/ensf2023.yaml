title: Lorenz-96 seen through arctan, as in Bao, Zhang and Zhang (2023)
shared: >-
  model=lorenz96 dim=100 obs=arctan model.start=spun_up model.prior_std=1 model.diffusion=0
  model.obs_std=0.05 model.dt=0.1 model.substeps=10 model.steps=150 burn_in=10 seeds=10
sweeps:
  - method=ensf method.samples=20 method.clip=50
source: Bao, Zhang and Zhang
published:
  - {method: ensf, score: 0.193}
