_target_: models.linear
