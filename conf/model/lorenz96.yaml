_target_: models.lorenz96
