"""Build augmented training shards from the benchmark, your own files or generated puzzles.

With no arguments it takes Sudoku-Extreme from Hugging Face, draws 1,000 training puzzles by seed
and adds 1,000 variants of each. Training puzzles that equal a validation or test puzzle are left
out. The same seed gives the same bytes.
"""

import argparse
import dataclasses
import shlex

from cmm_dist.cli.options import option
from cmm_dist.data.recipe import Recipe
from cmm_dist.utils.log import log, printable

EXAMPLE = "cmm shards --train train.csv --test test.csv --augment 100 --out data/sudoku"
_FLAGS = [field for field in dataclasses.fields(Recipe) if field.metadata]


def configure(parser: argparse.ArgumentParser) -> None:
    for flag in _FLAGS:
        name = flag.name.replace("_", "-")
        parser.add_argument(f"--{name}", default=flag.default, **flag.metadata)
    parser.add_argument(
        "--option",
        type=option,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="Set an option of the task, which its shards and models keep, or give its reader a "
        "hint. Examples are `tokens=words` for pairs and `wall=1` for a maze. The flag can be "
        "repeated.",
    )


def run(args: argparse.Namespace) -> None:
    from cmm_dist.data.build import build_shards

    flags = {flag.name: getattr(args, flag.name) for flag in _FLAGS}
    recipe = Recipe(**flags, options=dict(args.option))
    out, manifest = build_shards(recipe)
    print(printable(f"{out}: {manifest.task}"))
    for split, source in manifest.sources.items():
        line = f"  {split:<10} {manifest.count(split):>11,}  {source}"
        if split == "train" and manifest.augment and not manifest.task.few_shot:
            line += f" ({manifest.base_puzzles:,} puzzles and their variants)"
        print(printable(line))
    if manifest.skipped:
        print(f"  {'skipped':<10} {manifest.skipped:>11,}  bad rows")
    if recipe.validation is None and manifest.count("train") and not manifest.count("validation"):
        log.info(
            "no puzzles were left over for a validation split, so a run will keep only its last "
            "model and no best/. --validation N sets N of the training puzzles aside"
        )
    if (preset := manifest.task.preset) and "train" in manifest.sources:
        print(f"To train: cmm train --config {preset} {shlex.quote(f'data.path={out}')}")
