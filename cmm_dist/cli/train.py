"""Train a model, or resume the run that is in run.dir.

Settings come from the defaults, then the preset or YAML file, then key=value.
"""

import argparse
from functools import partial

from cmm_dist.cli.options import add_ranks, add_settings

EXAMPLE = "cmm train --config sudoku_128 --ranks 2 data.path=data/sudoku run.dir=runs/first"


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    add_ranks(parser)


def run(args: argparse.Namespace) -> int:
    from cmm_dist.config.loader import load_config
    from cmm_dist.distributed.rank import run_command
    from cmm_dist.training.entry import preflight, train_as_rank

    return run_command(
        partial(train_as_rank, args.config, args.overrides),
        args.ranks,
        lambda ranks: preflight(load_config(args.config, args.overrides), ranks),
    )
