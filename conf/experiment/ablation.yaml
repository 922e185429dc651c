title: What each part of BSDEF is worth
tuning: false
shared: method=bsdef
sweeps:
  - model=lorenz96 dim=10,20
  - model=lorenz96 dim=10,20 method.backward=euler,none
  - model=lorenz96 dim=10,20 method.backward_draws=10
  - model=lorenz96 dim=10,20 method.covariance=diagonal
  - model=lorenz96 dim=10,20 method.antithetic=false
  - model=lorenz96 dim=10,20 method.guide=false
  - model=lorenz96 dim=10,20 method.rounds=1
  - model=lennard_jones method.fallback=true,false
  - model=double_well
  - model=double_well method.kernels=1
  - model=double_well method.divergence=false
  - model=lorenz63 seeds=10
  - model=lorenz63 seeds=10 method.floor=0
  - model=lorenz63 seeds=10 method.kernels=1
