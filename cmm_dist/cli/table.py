"""Print runs and sweeps as a table for a paper, or compare models on the same puzzles.

Runs that differ only in their seed share a row, which shows the mean, the spread and the number of
seeds. Given files from `cmm eval --rows`, it tests whether each model's accuracy differs from the
first model's.
"""

import argparse
from pathlib import Path

from cmm_dist.errors import UserError

EXAMPLE = "cmm table runs/ablation --format latex\n  cmm table old.csv new.csv"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "paths",
        nargs="+",
        type=Path,
        metavar="RUN|SWEEP|ROWS",
        help="Give run and sweep folders, or else files that `cmm eval --rows` wrote.",
    )
    add(
        "--format",
        choices=["markdown", "csv", "latex"],
        default="markdown",
        help="Print the table in this format (default: markdown).",
    )
    add(
        "--columns",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="A,B",
        help="Show these scores or logged metrics, such as `exact,loss/lm`, or `all` (default: "
        "the main scores).",
    )


def run(args: argparse.Namespace) -> None:
    from cmm_dist.evaluation.rows import SUFFIXES
    from cmm_dist.tools.sweep.results import named

    given = named(args.paths)
    is_file = {path.suffix.lower() in SUFFIXES and not path.is_dir() for path in given.values()}
    if len(is_file) > 1:
        raise UserError("give either runs and sweeps, or files from `cmm eval --rows`")
    if is_file.pop():
        from cmm_dist.tools.table.paired import format_comparison

        text = format_comparison(given, args.format, args.columns)
    else:
        from cmm_dist.tools.table.variants import table_of

        text = table_of(given).text(args.format, args.columns)
    print(text.removesuffix("\n"))
