# Workers in Slurm jobs, through dask-jobqueue.
#
# The nodes must reach the scheduler, so either `interface` or `host` has to be given.
_target_: pipeline.dispatch.clusters.Slurm

# Number of Slurm jobs. One that ends is replaced. Valid: a whole number of at least 1.
jobs: 1

# Workers in each job. Valid: a whole number of at least 1.
cores: 1

# Memory of each job, such as 16GB, or a number of megabytes. By default that of Dask's configuration, or else
# 4GB. Valid: a whole number of at least 1 or text or null.
memory: null

# Time limit of each job, or a number of minutes. Quote it in a YAML file. By default that of Dask's
# configuration, or else one hour. Valid: a whole number of at least 1 or text or null.
walltime: null

# The partition. Valid: text or a whole number or null.
queue: null

# The account to charge. Valid: text or a whole number or null.
account: null

# The network interface on which the scheduler listens, such as ib0. Valid: text or null.
interface: null

# The address on which it listens, in place of an interface. Valid: text or null.
host: null

# A list of further #SBATCH options. Valid: a list or null.
directives: null

# A list of shell lines that run before the workers start. Valid: a list or null.
prologue: null

# HOST:PORT of Dask's dashboard. If the port is busy, another is taken. Valid: text.
dashboard: '127.0.0.1:8787'

# `make conf` writes the lines above from the code.
