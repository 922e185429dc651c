# Bayes' rule on a grid, which is the reference answer in one or two dimensions.
#
# The diagnostic `cell` is the node spacing in noise deviations. Above 1.7, the noise is overstated.
# `support` is the predicted mass under the bulk of the posterior. Below 1e-10, the tails that were cut off
# matter.
_target_: filters.particle.grid.GridFilter

# Number of nodes in all. By default 1,000 in one dimension, and 100² in two. Valid: a whole number of at
# least 2.
samples: null

# `make conf` writes the lines above from the code.
