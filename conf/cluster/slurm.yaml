_target_: pipeline.dispatch.clusters.Slurm
