# @package _global_
title: The eight hard Lorenz-96 problems, beside their recorded scores

hydra:
  sweeper:
    params:
      experiment: spantini2019,sparse,bocquet2010_m40,long_interval,bocquet2010,todter2015,log_abs,sakov2008
