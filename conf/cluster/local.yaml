_target_: pipeline.dispatch.clusters.Local
