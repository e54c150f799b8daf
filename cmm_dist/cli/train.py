"""Train a model, or resume the run that is in run.dir.

Settings come from the defaults, then the preset or YAML file, then key=value.
"""

import argparse

from cmm_dist.cli.options import add_ranks, add_settings

EXAMPLE = "cmm train --config sudoku_128 --ranks 2 data.path=data/sudoku run.dir=runs/first"


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    add_ranks(parser)


def run(args: argparse.Namespace) -> int:
    from cmm_dist.config.loader import load_config
    from cmm_dist.distributed.launcher import is_rank, ranks_to_start, require_engine, spawn
    from cmm_dist.training.entry import as_rank, preflight, train_as_rank
    from cmm_dist.training.resume import settings_to_run

    def start() -> int:
        ranks = ranks_to_start(args.ranks)
        if is_rank() or ranks == 1:
            return train_as_rank(args.config, args.overrides, ranks)
        asked = load_config(args.config, args.overrides)
        preflight(settings_to_run(args.config, args.overrides, asked), ranks)
        return spawn(["-m", "cmm_dist", "train", "--config", args.config, *args.overrides], ranks)

    require_engine()
    return as_rank(start)
