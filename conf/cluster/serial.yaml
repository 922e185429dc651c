_target_: pipeline.dispatch.clusters.Serial
