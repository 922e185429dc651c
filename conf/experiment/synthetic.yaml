# @package _global_
defaults:
  - override /model: synthetic

title: The synthetic example of Archibald and Bao
kernel_times: [0.5, 1.0, 1.5, 1.8]

sweeps:
  - method: bsdef,bsdef_paper
    method.samples: 10,20,50,100,200,500
    method.keep_kernels: true
