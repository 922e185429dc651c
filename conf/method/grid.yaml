# Bayes' rule on a grid, which is the reference answer in one or two dimensions.
_target_: filters.grid.GridFilter

# Number of nodes in all. By default 1,000 in one dimension, and 100² in two.
samples: null

# `make conf` writes the lines above from the code.
