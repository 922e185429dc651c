# Workers in Slurm jobs, through dask-jobqueue.
_target_: pipeline.dispatch.clusters.Slurm

# Number of Slurm jobs. One that ends is replaced.
jobs: 1

# Workers in each job.
cores: 1

# Memory of each job, such as 16GB, or a number of megabytes. By default that of Dask's configuration, or else
# 4GB.
memory: null

# Time limit of each job, or a number of minutes. Quote it in a YAML file. By default that of Dask's
# configuration, or else one hour.
walltime: null

# The partition.
queue: null

# The account to charge.
account: null

# The network interface on which the scheduler listens, such as ib0.
interface: null

# The address on which it listens, in place of an interface.
host: null

# A list of further #SBATCH options.
directives: null

# A list of shell lines that run before the workers start.
prologue: null

# HOST:PORT of Dask's dashboard. If the port is busy, another is taken.
dashboard: '127.0.0.1:8787'

# `make conf` writes the lines above from the code.
