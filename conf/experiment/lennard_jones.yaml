title: The Lennard-Jones atom
# The path drawn is that of the lowest seed whose truth jumps by more than this in one step, twice.
kick: 0.2
sweeps:
  - model=lennard_jones method=bsdef,bsdef_paper,apf,enkf seeds=100
