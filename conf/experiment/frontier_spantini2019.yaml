title: Error against cost on Lorenz-96 half observed at long intervals
tuning: false
shared: >-
  model=lorenz96 dim=40 obs=identity model.observe_every=2 model.obs_std=0.7071067811865476
  model.start=first_axis model.prior_std=0.31622776601683794 model.diffusion=0
  model.dt=0.4 model.substeps=20 model.steps=250 burn_in=20 seeds=10
sweeps:
  - method=bsdef method.samples=100,200,400,1000
  - method=bsdef method.samples=100,200 method.lag=1
  - method=ienks method.samples=40,60,100,200,400
  - method=enkf,etkf,engmf method.samples=100,300,1000 method.inflation=adaptive
  - method=letkf,eakf method.samples=20,50,150 method.inflation=adaptive
  - method=ensf method.samples=10,20
  - method=pf,apf,bsdef_paper method.samples=300,2000
  - method=ekf method.inflation=adaptive
  - method=ukf,var3d,climatology
