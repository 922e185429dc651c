# The primary config. Each group's file shows its own settings, and docs/configuration.md has the rest.
defaults:
  - model: lorenz96
  - method: bsdef
  - cluster: local
  - _self_
  - experiment: null

# Short for model.dim and model.obs. Null leaves them to the model.
dim: null
obs: null

# The model that is simulated, if it is not the filter's. truth.NAME sets a parameter for the truth alone.
truth: null

# Run seeds 0 to seeds − 1. Null means 50, or the model's own number, or 1 with a data file.
seeds: null
# Run exactly these seeds instead.
seed: null

# Score only the times after this one.
burn_in: null

# Size each method to so many model runs for each observation.
budget: null

# Search for each method's settings with so many trials, on seeds that are never scored. search.NAME=[low,high] gives or
# replaces one range. `recorded` takes the leaderboard's settings for an experiment, with no search.
trials: null

# Also estimate each state from all the observations (true), or from those up to so many later.
smooth: null

# Also score forecasts from each analysis, for leads of 1 to so many observations.
forecast: null

# Add so many times after the last observation, with the forecast of the state and of the observations.
horizon: null

# fit.NAME=[low,high] estimates a model's parameter by maximum likelihood. unknown.NAME=[mean,std] lets the filter
# estimate it along with the state. docs/fitting.md has both, and the keys fitting.starts, .draws and .chains.

# Store the states at every Nth time only, and whether to store them in single precision. Scores stay at every time.
keep_every: null
single_precision: null

# Seconds after which a run is stopped and marked as failed.
time_limit: null

# Where the results go. The report is written beside it.
store: outputs/results.zarr
# True computes the stored runs again. If edited code gives other results than they have, false keeps them, and null
# stops and says so.
recompute: null
# Whether to write the report. The table is printed in any case.
report: true
