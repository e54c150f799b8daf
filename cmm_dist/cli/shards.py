"""Build augmented training shards from the benchmark, your own files or generated puzzles.

With no arguments it takes Sudoku-Extreme from Hugging Face, draws 1,000 training puzzles by seed
and adds 1,000 variants of each. The same seed gives the same bytes.
"""

import argparse
import dataclasses
import shlex
from pathlib import Path

from cmm_dist.cli.options import at_least, option
from cmm_dist.log import printable

EXAMPLE = "cmm shards --train train.csv --test test.csv --augment 100 --out data/sudoku"


def _count(text: str) -> int | None:
    return None if text == "all" else at_least(1)(text)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--task",
        metavar="NAME",
        help="sudoku, maze, pairs, groups, arc or a plugin's "
        "(default: what the files hold, else sudoku)",
    )
    add(
        "--option",
        type=option,
        action="append",
        default=[],
        dest="options",
        metavar="KEY=VALUE",
        help="an option of the task, which its shards and models keep, or a hint for its reader, "
        "such as tokens=words for pairs or wall=1 for a maze",
    )
    add(
        "--train",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="a puzzle file, an HRM or TRM .npy folder, or a folder with train and test files; "
        "ARC takes several",
    )
    add(
        "--test",
        type=Path,
        nargs="+",
        metavar="PATH",
        help="test puzzles, whose answers are never trained on",
    )
    add("--generate", action="store_true", help="make new puzzles; needs no network")
    add("--out", type=Path, metavar="DIR", help="default: data/ and the task's name")
    add(
        "--augment",
        type=at_least(0),
        metavar="N",
        help="distinct variants added to each training puzzle "
        "(default: 1000 for 9x9 Sudoku and ARC, 100 for 6x6, 10 for 4x4, 7 for a maze)",
    )
    add(
        "--reveal",
        type=at_least(0),
        default=0,
        metavar="N",
        help="give each Sudoku variant 0 to N more clues from its answer, so that some are easier "
        "(default: 0, as in the benchmark)",
    )
    add("--seed", type=at_least(0), default=0, metavar="N", help="default: 0")
    add(
        "--count",
        type=_count,
        default=argparse.SUPPRESS,
        metavar="N|all",
        help="training puzzles to generate, or to draw from a larger source "
        "(default: 1000, but all in the files of a task that has no benchmark)",
    )
    add(
        "--test-count",
        type=at_least(1),
        metavar="N",
        help="test puzzles to generate (default: 1000) or to draw (default: all)",
    )
    add(
        "--validation",
        type=at_least(0),
        default=0,
        metavar="N",
        help="puzzles set aside from the training source, to choose the best model by",
    )
    add(
        "--size",
        type=at_least(1),
        metavar="N",
        help="side of a generated board: 4, 6 or 9 for Sudoku (default: 9), "
        "4 to 128 for a maze (default: 30); for ARC, of the canvas (default: 30)",
    )
    add(
        "--clues",
        type=at_least(0),
        metavar="N",
        help="clues of a generated Sudoku, or more where one solution needs them "
        "(default: 24 for 9x9, 14 for 6x6, 6 for 4x4)",
    )
    add("--skip-bad", action="store_true", help="skip and count bad rows instead of stopping")
    add("--overwrite", action="store_true", help="replace different shards that are in --out")


def run(args: argparse.Namespace) -> None:
    from cmm_dist.data.build import Recipe, build_shards

    names = {field.name for field in dataclasses.fields(Recipe)}
    flags = {name: value for name, value in vars(args).items() if name in names}
    flags["options"] = dict(args.options)
    out, manifest = build_shards(Recipe(**flags))
    print(printable(f"{out}: {manifest.task}"))
    for split, source in manifest.sources.items():
        line = f"  {split:<10} {manifest.count(split):>11,}  {source}"
        if split == "train" and manifest.augment and not manifest.task.few_shot:
            line += f" ({manifest.base_puzzles:,} puzzles and their variants)"
        print(printable(line))
    if manifest.skipped:
        print(f"  {'skipped':<10} {manifest.skipped:>11,}  bad rows")
    if (preset := manifest.task.preset) and "train" in manifest.sources:
        print(f"To train: cmm train --config {preset} {shlex.quote(f'data.path={out}')}")
