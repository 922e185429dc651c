"""The command line. Dask's workers import this module again, so it imports nothing heavy."""

import argparse
import sys
from collections.abc import Sequence

from pipeline.pinning import CONF
from pipeline.version import __version__

_KEYS = """\
keys (give several values, as in dim=10,20 or seed=range(100,150), to sweep):
  model=NAME         {model}
  method=NAME        {method}
  experiment=NAME    {experiment}
  cluster=NAME       {cluster}
  model.KEY=VALUE    a model's parameter; model.path=mine.py with model=file
  method.KEY=VALUE   a method's setting, such as method.samples=500
  cluster.KEY=VALUE  cluster.workers=4; cluster.address=tcp://... with cluster=remote
  dim=N  obs=NAME    state dimension; cbrt, identity, arctan, abs or square
  seeds=N  seed=S    seeds 0 to N-1, or exactly these
  data=FILE          filter a CSV, TSV, .xlsx, .npy or NetCDF file; data.KEY says how to read it
  store=PATH         where results go (outputs/results.zarr); the report goes beside it
  burn_in=T  time_limit=SECONDS  report=false

examples:
  filterbench -m dim=10,15,20 method=bsdef,apf,enkf
  filterbench experiment=paper seeds=5
  filterbench model=file model.path=mine.py data=obs.csv

exit status: 0 complete, 1 some runs failed, 2 bad config or input"""


def _parser() -> argparse.ArgumentParser:
    groups = ("model", "method", "experiment", "cluster")
    options = {group: ", ".join(sorted(p.stem for p in (CONF / group).glob("*.yaml"))) for group in groups}
    parser = argparse.ArgumentParser(
        prog="filterbench",
        description="Run filters on models and seeds, and compare them. A rerun computes only what is missing.",
        epilog=_KEYS.format(**options),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep (implied by several values)")
    parser.add_argument("-c", "--cfg", choices=["job"], help="print each resolved configuration and stop")
    parser.add_argument(
        "-cd", "--config-dir", metavar="DIR", help="more model/, method/ and experiment/ files"
    )
    parser.add_argument("--version", action="version", version=f"filterbench {__version__}")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    from pipeline.exits import exit_status

    def command() -> int:
        from pipeline.sweep import run_command

        return run_command(arguments.overrides, arguments.config_dir, show_only=bool(arguments.cfg))

    return exit_status(command)


if __name__ == "__main__":
    sys.exit(main())
