# No Dask: every run is computed in this process, for a debugger or a profiler.
_target_: pipeline.dispatch.clusters.Serial

# `make conf` writes the lines above from the code.
