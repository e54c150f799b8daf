"""Show what a puzzle file, shard folder, run or model holds, and verify its checksums."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cmm_dist.cli.options import option
from cmm_dist.errors import UserError
from cmm_dist.utils.log import printable

EXAMPLE = "cmm inspect data/sudoku"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path",
        metavar="PATH",
        help="Inspect this file, folder, shipped model or hf:// address, or standard input with "
        "`-`.",
    )
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="Print the summary as one JSON object.")
    form.add_argument(
        "--puzzles",
        action="store_true",
        help="Print the puzzles, each on one line, instead of the summary.",
    )
    parser.add_argument(
        "--split",
        choices=["train", "validation", "test"],
        help="With --puzzles, print only this split of a folder (default: each split in turn).",
    )
    parser.add_argument(
        "--task",
        metavar="NAME",
        help="Read a puzzle file as this task (default: the task is recognised from the file).",
    )
    parser.add_argument(
        "--input-column",
        action="append",
        metavar="NAME|N",
        help="Read the puzzles from this column or key, given by name or by number from 1. "
        "Repeat the flag to join several columns.",
    )
    parser.add_argument(
        "--output-column", metavar="NAME|N", help="Read the answers from this column or key."
    )
    parser.add_argument(
        "--option",
        type=option,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="Give the file's reader a hint, such as `colours=3` for a graph. The flag can be "
        "repeated.",
    )
    parser.add_argument(
        "--skip-bad",
        action="store_true",
        help="Skip and count bad rows instead of stopping at the first one.",
    )


def run(args: argparse.Namespace) -> None:
    from cmm_dist.data.describe import describe
    from cmm_dist.data.readers.files import splits_in
    from cmm_dist.data.readers.sources import open_puzzles
    from cmm_dist.data.shards.manifest import SPLITS, is_shard_folder

    path = Path(args.path)
    columns = {"input_column": args.input_column, "output_column": args.output_column}
    hints = {key: value for key, value in columns.items() if value} | dict(args.option)
    how = {"skip_bad": args.skip_bad, "task": args.task, "hints": hints}
    if args.puzzles:
        present = splits_in(path)
        if args.split and path.exists() and not present:
            raise UserError(f"{path} has no splits to choose from; leave out --split")
        splits = [args.split] if args.split else [split for split in SPLITS if split in present]
        for split in splits or ["test"]:
            for block in open_puzzles(path, split=split, labelled=False, **how):
                print(printable("\n".join(map(block.task.to_text, block.inputs))))
        return
    if args.split:
        raise UserError("--split chooses what --puzzles prints; add --puzzles")

    summary = None
    if args.path != "-" and not is_shard_folder(path) and not _is_puzzle_file(path):
        from cmm_dist.storage.describe import describe_model

        summary = describe_model(args.path)
    if summary is None:
        summary = describe(path, **how)
    print(json.dumps(summary) if args.json else printable("\n".join(_lines(summary))))


def _is_puzzle_file(path: Path) -> bool:
    return path.is_file() and path.suffix != ".safetensors"


def _lines(summary: dict[str, Any], indent: str = "") -> Iterator[str]:
    shown = {str(key): value for key, value in summary.items() if value not in (None, [], {})}
    width = max(map(len, shown), default=0)
    for key, value in shown.items():
        label = f"{indent}{key.replace('_', ' '):<{width}}  "
        parts = list(value.values()) if isinstance(value, dict) else value
        if isinstance(value, dict) and (len(parts) > 4 or any(isinstance(p, dict) for p in parts)):
            yield label.rstrip()
            yield from _lines(value, indent + "  ")
        elif isinstance(value, list) and any(isinstance(p, str) and " " in p for p in parts):
            yield label + ("\n" + " " * len(label)).join(map(str, value))
        else:
            yield label + _inline(value)


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_inline(part)}" for key, part in value.items())
    if isinstance(value, list):
        return ", ".join(map(str, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.6g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
