"""What a paper calls the built-in methods and models."""

import re

_PROPER = {
    **{name: name.upper() for name in ("bsdef", "apf", "pf", "etkf", "letkf", "eakf", "ekf", "ukf")},
    **{"lienks": "Local iEnKS", "rhf": "RHF", "lpf": "Local PF"},
    **{"qg": "QG ocean", "sqg": "SQG turbulence", "kolmogorov": "Kolmogorov flow"},
    **{"bsdef_paper": "BSDEF as printed", "enkf": "EnKF", "ienks": "iEnKS", "engmf": "EnGMF", "ensf": "EnSF"},
    **{
        "kalman": "Kalman filter",
        "var3d": "3D-Var",
        "var4d": "4D-Var",
        "climatology": "Climatology",
        "grid": "Grid filter",
    },
    **{
        "lorenz96": "Lorenz-96",
        "lorenz63": "Lorenz-63",
        "double_well": "Double well",
        "linear": "Linear model",
    },
    **{
        "synthetic": "Synthetic model",
        "lennard_jones": "Lennard-Jones",
        "ricker": "Ricker",
        "bearings": "Bearings",
    },
    **{"kuramoto_sivashinsky": "Kuramoto–Sivashinsky", "stochastic_volatility": "Stochastic volatility"},
    **{"two_scale": "Two-scale Lorenz-96", "two_scale_slow": "Two-scale Lorenz-96, slow part"},
}
_WORDS = {
    "dim": "dimension of the state",
    "samples": "number of samples",
    "inflation": "inflation factor",
    "radius": "localisation radius",
    "rtps": "relaxation to prior spread",
    "lag": "lag in observations",
    "budget": "model runs for each observation",
    "obs": "sensor",
    "obs_std": "deviation of the observation noise",
    "prior_std": "deviation of the prior",
    "dt": "time between observations",
    "steps": "number of observations",
    "observe_every": "spacing of the observed components",
}


def proper(label: str) -> str:
    """A label that starts with a built-in name, with that name as a paper writes it."""
    return re.sub(r"^\w+(?=$|[ ,:])", lambda found: _PROPER.get(found[0], found[0]), label)


def in_words(key: str) -> str:
    """A config key, for an axis."""
    group, _, name = key.rpartition(".")
    return _WORDS.get(name, name.replace("_", " ")) + " of the truth" * (group == "truth")
