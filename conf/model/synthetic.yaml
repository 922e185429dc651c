_target_: models.synthetic
