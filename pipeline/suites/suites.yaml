# The suites are frozen. Any change to a problem's data needs a new version, and all the rows recorded again.
# `digest` is that of the data, and a run whose data have another one is refused.
version: 1
trials: 24  # for each row of the tuned track

# The methods that can compete. Those that keep d × d matrices, or that do not localise, cannot on the flows.
competitors:
  small: [bsdef, letkf, lgetkf, eakf, etkf, enkf, ienks, lienks, pf, apf, engmf, rhf, lpf, ukf, ekf, var4d, var3d, grid,
          ensf, climatology, bsdef_paper]
  flows: [bsdef, letkf, lgetkf, rhf, eakf, lienks, lpf, ensf]

# Every problem is in `core`. `published` scores are by budget, and were measured over the experiment's whole length.
problems:
  sakov2012:
    choices: model=lorenz63 model.steps=500 burn_in=16 seeds=10
    budgets: [40, 1000]
    digest: "97a507636804"
    published: {40: [0.31, "iEnKS, 10 members (DAPPER)"], 1000: [0.28, "PF, 800 particles (DAPPER)"]}
  double_well:
    choices: model=double_well seeds=20
    budgets: [40, 1000]
    digest: "2ee39a14dbf7"
  stochastic_volatility:
    choices: model=stochastic_volatility seeds=10
    budgets: [40, 1000]
    digest: "d26bc75bf685"
  paper_lorenz96:
    choices: model=lorenz96 dim=20 seeds=20
    budgets: [40, 1000]
    digest: "291c88937fc7"
  sakov2008:
    choices: >-
      model=lorenz96 dim=40 obs=identity model.start=first_axis model.prior_std=0.03162277660168379 model.diffusion=0
      model.obs_std=1 model.dt=0.05 model.steps=500 burn_in=10 seeds=6
    budgets: [10, 40, 400]
    digest: "b3098bf58188"
    published: {10: [0.22, "LETKF, 7 members (DAPPER)"], 40: [0.18, "ETKF, 24 members (DAPPER)"], 400: [0.17, "local iEnKS, 10 members (DAPPER)"]}
  sparse:
    choices: >-
      model=lorenz96 dim=40 obs=identity model.observe_every=4 model.obs_std=1 model.start=attractor model.prior_std=1
      model.diffusion=0 model.dt=0.15 model.substeps=5 model.steps=400 seeds=6
    budgets: [10, 40, 400]
    digest: "211bf1136613"
    published: {10: [2.02, "LETKF (Bach and others)"], 40: [1.40, "LETKF (Bach and others)"], 400: [1.15, "a learned filter, 100 members (Bach and others)"]}
  spantini2019:
    choices: >-
      model=lorenz96 dim=40 obs=identity model.observe_every=2 model.obs_std=0.7071067811865476 model.start=first_axis
      model.prior_std=0.31622776601683794 model.diffusion=0 model.dt=0.4 model.substeps=20 model.steps=200 burn_in=10 seeds=6
    budgets: [10, 40, 400]
    digest: "c358584ef308"
    published: {400: [0.84, "LETKF, 100 members (DAPPER)"]}
  miyoshi2011:
    choices: >-
      model=lorenz96 dim=40 obs=identity model.observed=20 model.start=first_axis model.prior_std=0.03162277660168379
      model.diffusion=0 model.obs_std=1 model.dt=0.05 model.steps=500 burn_in=10 seeds=6
    budgets: [10, 40, 400]
    digest: "206ad96b4daa"
    published: {10: [2.1, "LETKF (DAPPER)"]}
  wrong_forcing:
    choices: >-
      model=lorenz96 dim=40 obs=identity model.forcing=7 truth.forcing=8 model.start=first_axis
      model.prior_std=0.03162277660168379 model.diffusion=0 model.obs_std=1 model.dt=0.05 model.steps=400 burn_in=10 seeds=6
    budgets: [10, 40, 400]
    digest: "d1e7639dea11"
  ks_sparse:
    choices: >-
      model=kuramoto_sivashinsky model.observe_every=8 model.obs_std=1 model.prior_std=1 model.substeps=4 model.steps=250
      burn_in=50 seeds=6
    budgets: [10, 40, 400]
    digest: "f99d17cfecec"
    published: {10: [1.07, "LETKF (Bach and others)"], 40: [0.957, "LETKF (Bach and others)"], 400: [0.920, "LETKF, 100 members (Bach and others)"]}
  kolmogorov_short:
    choices: model=kolmogorov model.dt=1 model.steps=60 burn_in=20 seeds=5 keep_every=60
    budgets: [20, 160]
    digest: "414b97bb70f2"
    competitors: flows
  kolmogorov_long:
    choices: model=kolmogorov model.dt=4 model.steps=30 burn_in=40 seeds=5 keep_every=30
    budgets: [20, 160]
    digest: "41150e1229bb"
    competitors: flows
  sqg_noisy:
    choices: model=sqg obs=identity model.dt=3 model.obs_std=5 model.observed_share=0.25 model.steps=50 burn_in=75 seeds=5 keep_every=50
    budgets: [20]
    digest: "67773f8ec0d7"
    competitors: flows
  sqg_sparse:
    choices: model=sqg obs=identity model.dt=3 model.obs_std=1 model.observed_share=0.05 model.steps=50 burn_in=75 seeds=5 keep_every=50
    budgets: [20]
    digest: "33a7133dc96b"
    competitors: flows
  sqg_saturating:
    choices: model=sqg obs=arctan model.dt=3 model.obs_std=0.01 model.observed_share=0.25 model.steps=50 burn_in=75 seeds=5 keep_every=50
    budgets: [20]
    digest: "c64786cc5c86"
    competitors: flows
  sqg_multimodal:
    choices: model=sqg obs=square model.dt=3 model.obs_std=1 model.observed_share=0.25 model.steps=50 burn_in=75 seeds=5 keep_every=50
    budgets: [20]
    digest: "da085bf600a4"
    competitors: flows
  qg:
    choices: model=qg model.steps=80 burn_in=200 seeds=5 keep_every=80
    budgets: [20]
    digest: "ad75793e86f3"
    competitors: flows
    published: {20: [0.58, "EAKF, 25 members (DAPPER)"]}

quick:
  - [sakov2012, 40]
  - [double_well, 40]
  - [paper_lorenz96, 40]
  - [sakov2008, 10]
  - [sparse, 40]
  - [miyoshi2011, 10]
  - [wrong_forcing, 10]
