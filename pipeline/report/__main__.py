"""python -m pipeline.report STORE"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from pipeline.runtime.exits import exit_status, say


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m pipeline.report", description="Report on a store, finished or not."
    )
    parser.add_argument(
        "store", nargs="?", default="outputs/results.zarr", help="a path, or a URL for fsspec"
    )
    parser.add_argument(
        "--output",
        type=Path,
        metavar="DIR",
        help="default: <name>.report beside the store, or here for a URL",
    )
    arguments = parser.parse_args(argv)

    def command() -> int:
        from pipeline.report.build import print_tables, write_report
        from pipeline.store.reader import open_leaves
        from pipeline.store.root import located

        leaves = open_leaves(arguments.store)
        print_tables(leaves)
        say(f"Report: {write_report(located(arguments.store), leaves, arguments.output)}")
        return 0

    return exit_status(command)


if __name__ == "__main__":
    sys.exit(main())
