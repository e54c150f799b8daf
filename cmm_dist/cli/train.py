"""Train a model, or resume the run that is in run.dir.

The preset or YAML file overrides the default settings, and key=value arguments override both. To
fine-tune a model with its own settings, give run.init_from=MODEL and data.path, and no --config.
"""

import argparse
from functools import partial

from cmm_dist.cli.options import add_ranks, add_settings, base_settings

EXAMPLE = "cmm train --config sudoku_128 --ranks 2 data.path=data/sudoku run.dir=runs/first"


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    add_ranks(parser)


def run(args: argparse.Namespace) -> int:
    from cmm_dist.config.loader import load_config
    from cmm_dist.distributed.rank import run_command
    from cmm_dist.training.entry import preflight, train_as_rank

    base = base_settings(args)
    return run_command(
        partial(train_as_rank, base, args.overrides),
        args.ranks,
        lambda ranks: preflight(load_config(base, args.overrides), ranks),
    )
