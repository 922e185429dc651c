title: Lorenz-96 with every fourth variable observed, as in Bach and others (2025)
tuning: false
shared: >-
  model=lorenz96 dim=40 obs=identity model.observe_every=4 model.obs_std=1
  model.start=attractor model.prior_std=1 model.diffusion=0
  model.dt=0.15 model.substeps=5 model.steps=1500 seeds=10
sweeps:
  - method=bsdef,ienks
  - method=letkf method.samples=100 method.inflation=adaptive method.radius=4
source: Bach and others, arXiv 2504.17836, with their own tuning
record: {score: 1.15, by: 'a learned filter with 100 members (read off a figure, within 0.03)'}
published:
  - {method: letkf, score: 1.30}
  - {method: ienks, score: 3.1}
