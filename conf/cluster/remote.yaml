_target_: pipeline.dispatch.clusters.Remote
