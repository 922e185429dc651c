"""The command line. Dask's workers import this module again, so it imports nothing heavy."""

import argparse
import atexit
import gc
import re
import shlex
import sys
import textwrap
from collections.abc import Sequence

from pipeline.config.folders import GROUPS, Folders
from pipeline.runtime.version import __version__

_KEYS = """\
keys (give several values, as in dim=10,20 or seed=range(100,150), to sweep):
  model=NAME         {model}
  method=NAME        {method}
  experiment=NAME    {experiment}
  cluster=NAME       {cluster}
  model.KEY=VALUE    a model's parameter; model.path=mine.py with model=file
  truth.KEY=VALUE    a parameter for the simulated truth alone; truth=NAME for another model
  method.KEY=VALUE   a method's setting, such as method.samples=500
  cluster.KEY=VALUE  cluster.workers=4; cluster.address=tcp://... with cluster=remote
  dim=N  obs=NAME    state dimension; cbrt, identity, arctan, abs, square or log_abs
  seeds=N  seed=S    seeds 0 to N-1, or exactly these
  budget=N           size each method to N model runs for each observation
  trials=N           search for each method's settings; search.KEY=[LOW,HIGH] gives a range
  data=FILE          filter a CSV, TSV, .xlsx, Parquet, .npy or NetCDF file; data.KEY says how to read it
  smooth=true        also smooth, with all observations; smooth=N uses those up to N later
  forecast=N         also score forecasts, for leads of 1 to N observations
  keep_every=N       store the states at every Nth time; single_precision=true halves them
  fit.KEY=[LOW,HIGH] estimate a model's parameter; fitting.draws=1000 adds its posterior
  unknown.KEY=[MEAN,STD]  let the filter estimate a parameter along with the state
  store=PATH         where results go (outputs/results.zarr); the report goes beside it
  burn_in=T  time_limit=SECONDS  report=false  recompute=true

examples:
  filterbench list                 the methods, models, experiments and clusters
  filterbench describe bsdef       the settings of one of them
  filterbench store list           the cells of a store; also show, drop and export
  filterbench suite quick method=mine.py   place a filter among the recorded ones
  filterbench experiment=sparse method=mine.py,letkf budget=10,40 trials=24
  filterbench scorecard experiment=sakov2008,sakov2012 method=etkf,ienks,mine.py budget=100
  filterbench -m dim=10,15,20 method=bsdef,apf,enkf
  filterbench experiment=paper seeds=5
  filterbench model=file model.path=mine.py data=obs.csv

exit status: 0 complete, 1 some runs failed, 2 bad config or input"""
# Hydra's flags that mean nothing here, and what to use in their place.
_UNSUPPORTED = {
    ("--info", "-i"): "--cfg job prints the configuration, and `filterbench list` the options",
    ("--hydra-help",): "--help lists the flags that work",
    ("--experimental-rerun",): "run the same command again, which computes only what is missing",
}


def _parser() -> argparse.ArgumentParser:
    names = {group: textwrap.wrap(", ".join(Folders().options(group)), 80) for group in GROUPS}
    parser = argparse.ArgumentParser(
        prog="filterbench",
        description="Run filters on models and seeds, and compare them. A rerun computes only what is missing.",
        epilog=_KEYS.format(**{group: ("\n" + 21 * " ").join(lines) for group, lines in names.items()}),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add(
        "overrides",
        nargs="*",
        metavar="KEY=VALUE",
        help="Hydra overrides; or `list`; or `describe NAME`; or `store`; or `suite`; or `scorecard`",
    )
    add("-m", "--multirun", action="store_true", help="sweep (implied by several values)")
    add("-c", "--cfg", choices=["job"], help="print each resolved configuration and stop")
    add("--resolve", action="store_true", help="with --cfg, which always resolves references")
    add("-p", "--package", metavar="KEY", help="with --cfg: print only this part, such as method")
    add(
        "-cd",
        "--config-dir",
        "-cp",
        "--config-path",
        metavar="DIR",
        action="append",
        help="your own config files",
    )
    add("-cn", "--config-name", metavar="NAME", default="config", help="the primary config file")
    add("-sc", "--shell-completion", action="store_true", help='eval "$(filterbench -sc install=bash)"')
    add("--version", action="version", version=f"filterbench {__version__}")
    for flags in _UNSUPPORTED:
        add(*flags, nargs="?", const=True, help=argparse.SUPPRESS)
    return parser


def _command(arguments: argparse.Namespace) -> str:
    """What decides the results, without where and how they were computed."""
    placing = ("store", "report", "cluster", "time_limit", "recompute")
    words = [word for word in arguments.overrides if re.split("[.=]", word.lstrip("+"))[0] not in placing]
    flags = [part for folder in arguments.config_dir or [] for part in ("--config-dir", folder)]
    flags += ["--config-name", arguments.config_name] * (arguments.config_name != "config")
    return shlex.join(["filterbench", *flags, *words])


def _carry_out(arguments: argparse.Namespace) -> int:
    from pipeline.commands.built_in import answered

    is_plain = not any(
        value for key, value in vars(arguments).items() if key not in ("overrides", "config_name")
    )
    if is_plain and answered(arguments.overrides):
        return 0
    from models import InputError
    from pipeline.config.compose import Groups

    for (flag, *_), instead in _UNSUPPORTED.items():
        if getattr(arguments, flag[2:].replace("-", "_")):
            raise InputError(f"{flag} is not supported: {instead}")
    if (arguments.resolve or arguments.package) and not arguments.cfg:
        raise InputError("--resolve and --package go with --cfg job")
    groups, words = Groups(*reversed(arguments.config_dir or [])), arguments.overrides
    if words[:1] in (["list"], ["describe"]):
        from pipeline.commands.catalogue import describe, list_options

        (describe if words[0] == "describe" else list_options)(groups, words[1:])
        return 0
    if words[:1] == ["store"]:
        from pipeline.commands.stores import manage

        return manage(words[1:])
    if words[:1] == ["suite"]:
        from pipeline.commands.suite import run_suite

        return run_suite(groups, words[1:], _command(arguments), is_dry=bool(arguments.cfg))
    if words[:1] == ["scorecard"]:
        from pipeline.commands.scorecard import scorecard

        return scorecard(groups, words[1:], _command(arguments), is_dry=bool(arguments.cfg))
    from pipeline.commands.sweep import run_sweep, show_config
    from pipeline.config.overrides import parse
    from pipeline.config.plan import make_plan

    plan = make_plan(groups, parse(words), arguments.config_name, may_run=not arguments.cfg)
    if arguments.cfg:
        return show_config(plan, arguments.package)
    return run_sweep(plan, _command(arguments))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or with the process's own. Returns the exit status."""
    if argv is None:
        # Looking for garbage while the libraries are imported, and again at the exit, slows a short command.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    parser = _parser()
    arguments = parser.parse_intermixed_args(argv)
    if arguments.shell_completion:
        from pipeline.commands.built_in import complete

        if (answer := complete(arguments.overrides)) is None:
            parser.error("-sc takes install=SHELL or uninstall=SHELL, where SHELL is bash, zsh or fish")
        print(answer)
        return 0
    from pipeline.runtime.exits import exit_status

    return exit_status(lambda: _carry_out(arguments))


if __name__ == "__main__":
    sys.exit(main())
