title: Lorenz-96 with linear observations
sweeps:
  - model=lorenz96 obs=identity dim=10,15,20 method=bsdef,bsdef_paper,apf,enkf
