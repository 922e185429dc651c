# Worker processes on this machine. Everything listens on loopback.
_target_: pipeline.dispatch.clusters.Local

# Number of workers. By default one for each core, or as many as fit in memory. Valid: a whole number of at
# least 1 or null.
workers: null

# HOST:PORT of Dask's dashboard. If the port is busy, another is taken. Valid: text.
dashboard: '127.0.0.1:8787'

# `make conf` writes the lines above from the code.
