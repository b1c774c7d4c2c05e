"""The command line."""

import argparse
from pathlib import Path

from . import __version__
from .papers import PAPERS
from .papers.demo import demo
from .papers.report import Report


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m pyro_pfx",
        description="Particle filtering for Pyro. With no command, filters a model with many "
        "modes, the Nile series and the growth benchmark, beside the exact answers.",
    )
    parser.add_argument("--version", action="version", version=f"pyro_pfx {__version__}")
    commands = parser.add_subparsers(dest="command")
    reproduce = commands.add_parser("reproduce", help="run the experiments of the papers")
    reproduce.add_argument(
        "paper",
        nargs="?",
        choices=PAPERS,
        help="the paper, by the name of its method (default: all)",
    )
    reproduce.add_argument(
        "--series", type=int, default=200, help="simulated series for each figure (default: 200)"
    )
    reproduce.add_argument(
        "--output",
        type=Path,
        default=Path("reproduction"),
        help="the folder for tables and pictures (default: reproduction)",
    )
    options = parser.parse_args(arguments)
    if options.command is None:
        demo()
        return
    if options.series < 2:
        reproduce.error("--series must be at least 2")
    for paper in [options.paper] if options.paper else PAPERS:
        try:
            report = Report(options.output, paper)
        except OSError as error:
            reproduce.error(f"cannot write to {options.output}: {error.strerror}")
        PAPERS[paper](report, options.series)
    print(f"\nSaved in {options.output}")


if __name__ == "__main__":
    main()
