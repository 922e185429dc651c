"""A model that is a program in C. Compile it first: cc -O2 -o lorenz63 lorenz63.c -lm"""

import models


def build(program="./lorenz63", steps=20):
    return models.external(
        [program, "{input}", "{output}", "{start}", "{stop}"],
        time_limit=10,
        dt=0.25,
        prior_mean=[1.509, -1.531, 25.46],
        prior_std=2**0.5,
        obs_std=2**0.5,
        steps=steps,
    )
