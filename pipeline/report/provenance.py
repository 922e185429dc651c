"""Where a section's results come from: the commands that made them, and the papers to cite."""

import json
import shlex
from collections.abc import Sequence
from typing import Any

from pipeline.store.reader import Leaf

_BSDEF = "Archibald and Bao (2022). A kernel learning method for backward SDE filter. arXiv:2201.10600."
_LORENZ96 = "Lorenz (1996). Predictability: a problem partly solved. ECMWF Seminar on Predictability."
_WILKS = (
    "Wilks (2005). Effects of stochastic parametrizations in the Lorenz '96 system. Q. J. R. Meteorol. Soc."
)
_SAKOV2008 = (
    "Sakov and Oke (2008). A deterministic formulation of the ensemble Kalman filter: an alternative to ensemble "
    "square root filters. Tellus A."
)
_SAKOV2012 = (
    "Sakov, Oliver and Bertino (2012). An iterative EnKF for strongly nonlinear systems. Mon. Wea. Rev."
)
_BOCQUET2010 = (
    "Bocquet, Pires and Wu (2010). Beyond Gaussian statistical modeling in geophysical data assimilation. "
    "Mon. Wea. Rev."
)
_GORDON = (
    "Gordon, Salmond and Smith (1993). Novel approach to nonlinear/non-Gaussian Bayesian state "
    "estimation. IEE Proc. F."
)
_ENSF = (
    "Bao, Zhang and Zhang (2023). An ensemble score filter for tracking high-dimensional nonlinear dynamical "
    "systems. arXiv:2309.00983."
)
_DAPPER = (
    "Raanes, Chen and Grudzien (2024). DAPPER: Data Assimilation with Python: a Package for Experimental "
    "Research. J. Open Source Softw."
)
_METHODS = {
    "bsdef": _BSDEF,
    "bsdef_paper": _BSDEF,
    "pf": _GORDON,
    "ensf": _ENSF,
    "apf": "Pitt and Shephard (1999). Filtering via simulation: auxiliary particle filters. J. Am. Stat. Assoc.",
    "enkf": "Burgers, van Leeuwen and Evensen (1998). Analysis scheme in the ensemble Kalman filter. Mon. Wea. Rev.",
    "etkf": "Bishop, Etherton and Majumdar (2001). Adaptive sampling with the ensemble transform Kalman filter. "
    "Part I. Mon. Wea. Rev.",
    "letkf": "Hunt, Kostelich and Szunyogh (2007). Efficient data assimilation for spatiotemporal chaos: a local "
    "ensemble transform Kalman filter. Physica D.",
    "eakf": "Anderson (2001). An ensemble adjustment Kalman filter for data assimilation. Mon. Wea. Rev.",
    "ienks": "Bocquet and Sakov (2014). An iterative ensemble Kalman smoother. Q. J. R. Meteorol. Soc.",
    "engmf": "Anderson and Anderson (1999). A Monte Carlo implementation of the nonlinear filtering problem to "
    "produce ensemble assimilations and forecasts. Mon. Wea. Rev.",
    "kalman": "Kalman (1960). A new approach to linear filtering and prediction problems. J. Basic Eng.",
    "ekf": "Jazwinski (1970). Stochastic Processes and Filtering Theory. Academic Press.",
    "ukf": "Julier and Uhlmann (1997). New extension of the Kalman filter to nonlinear systems. Proc. SPIE.",
    "var3d": "Lorenc (1986). Analysis methods for numerical weather prediction. Q. J. R. Meteorol. Soc.",
    "var4d": "Courtier, Thépaut and Hollingsworth (1994). A strategy for operational implementation of 4D-Var, using "
    "an incremental approach. Q. J. R. Meteorol. Soc.",
    "lienks": "Bocquet (2016). Localization and the iterative ensemble Kalman smoother. Q. J. R. Meteorol. Soc.",
    "lgetkf": "Buehner (2020). Local ensemble transform Kalman filter with cross validation. Mon. Wea. Rev.",
    "rhf": "Anderson (2010). A non-Gaussian ensemble filter update for data assimilation. Mon. Wea. Rev.",
    "lpf": "Tödter and Ahrens (2015). A second-order exact ensemble square root filter for nonlinear data "
    "assimilation. Mon. Wea. Rev.",
    "grid": "Bucy and Senne (1971). Digital synthesis of non-linear filters. Automatica.",
}
_MODELS = {
    "lorenz96": _LORENZ96,
    "lorenz63": "Lorenz (1963). Deterministic nonperiodic flow. J. Atmos. Sci.",
    **dict.fromkeys(("two_scale", "two_scale_slow"), _WILKS),
    **dict.fromkeys(("synthetic", "lennard_jones"), _BSDEF),
    "bearings": _GORDON,
    "qg": _SAKOV2008,
    "sqg": "Tulloch and Smith (2009). Quasigeostrophic turbulence with explicit surface dynamics: application to "
    "the atmospheric energy spectrum. J. Atmos. Sci.",
    "ricker": "Wood (2010). Statistical inference for noisy nonlinear ecological dynamic systems. Nature.",
    "stochastic_volatility": "Kim, Shephard and Chib (1998). Stochastic volatility: likelihood inference and "
    "comparison with ARCH models. Rev. Econ. Stud.",
    "kuramoto_sivashinsky": "Kassam and Trefethen (2005). Fourth-order time-stepping for stiff PDEs. "
    "SIAM J. Sci. Comput.",
}
_EXPERIMENTS = {
    **dict.fromkeys(("lorenz96_cubic", "lorenz96_linear"), _BSDEF),
    **dict.fromkeys(("bocquet2010", "bocquet2010_m40"), _BOCQUET2010),
    **dict.fromkeys(("sakov2012", "long_interval"), _SAKOV2012),
    "ensf2023": _ENSF,
    "sakov2008": _SAKOV2008,
    "spantini2019": "Spantini, Baptista and Marzouk (2019). Coupling techniques for nonlinear ensemble filtering. "
    "arXiv:1907.00389.",
    "todter2015": "Tödter and Ahrens (2015). A second-order exact ensemble square root filter for nonlinear data "
    "assimilation. Mon. Wea. Rev.",
    "sparse": "Bach and others (2025). Learning enhanced ensemble filters. arXiv:2504.17836.",
    "bocquet2019": "Bocquet and Farchi (2019). On the consistency of the local ensemble square root Kalman filter "
    "perturbation update. Tellus A.",
}
_RTS = "Rauch, Tung and Striebel (1965). Maximum likelihood estimates of linear dynamic systems. AIAA J."
_PMMH = (
    "Andrieu, Doucet and Holenstein (2010). Particle Markov chain Monte Carlo methods. J. R. Stat. Soc. B."
)


def references_of(leaves: Sequence[Leaf]) -> list[str]:
    found = set()
    for leaf in leaves:
        config, experiments = leaf.config, leaf.notes["experiments"]
        found |= {
            _METHODS.get(leaf.method),
            *(_MODELS.get(config.get(key, {}).get("name")) for key in ("model", "truth")),
        }
        found |= {_EXPERIMENTS.get(name.removeprefix("frontier_")) for name in experiments}
        found |= {_DAPPER for experiment in experiments.values() if "DAPPER" in experiment.get("source", "")}
        found |= {_RTS if "smooth" in config else None, _PMMH if "draws" in config.get("fit", {}) else None}
    return sorted(filter(None, found))


def _override(key: str, value: Any) -> str:
    return f"{key}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"


def _spelled_out(leaf: Leaf) -> str:
    """For a cell of store format 1, which noted no command."""
    config, seeds, words = leaf.config, leaf.seeds.tolist(), {}
    for group in ("model", "method"):
        settings_given = dict(config[group])
        words[group] = settings_given.pop("name")
        if settings_given.pop("source", None):
            words[group] += ".py"
        words.update({f"{group}.{key}": value for key, value in settings_given.items()})
    words.update(
        dim=config["dim"], obs=config["obs"], data=leaf.notes.get("file"), burn_in=leaf.notes.get("burn_in")
    )
    words.update({"seeds": len(seeds)} if seeds == list(range(len(seeds))) else {"seed": seeds})
    return shlex.join(
        ["filterbench", *(_override(key, value) for key, value in words.items() if value is not None)]
    )


def commands_of(leaves: Sequence[Leaf]) -> list[str]:
    """Together they make these cells again."""
    return list(
        dict.fromkeys(line for leaf in leaves for line in leaf.notes.get("commands") or [_spelled_out(leaf)])
    )
