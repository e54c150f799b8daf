"""Print runs and sweeps as a table for a paper, or test two models on the same puzzles.

A row has the mean, the spread and the number of a variant's seeds. Runs that differ in their seed
alone share a row. Given files from `cmm eval --rows`, it tests each against the first.
"""

import argparse
from pathlib import Path

EXAMPLE = "cmm table runs/ablation --format latex\n  cmm table old.csv new.csv"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", nargs="+", type=Path, metavar="RUN|SWEEP|ROWS", help="folders, or files of rows")
    add("--format", choices=["markdown", "csv", "latex"], default="markdown")
    add(
        "--columns",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="A,B",
        help="such as test/exact,seconds, or all (default: the main scores)",
    )


def run(args: argparse.Namespace) -> None:
    from cmm_dist.tools.report.table import tabulate

    print(tabulate(args.paths, args.format, args.columns))
