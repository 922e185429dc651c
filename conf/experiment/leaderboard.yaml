title: Every method on every problem, with default settings
skip_unsuitable: true
shared: method=glob(*,exclude=file) seeds=20
sweeps:
  - model=lorenz96 dim=10,40
  - model=lorenz63 burn_in=16 model.steps=400
  - model=double_well dim=1,2
  - model=synthetic
  - model=lennard_jones
  - model=linear dim=10
