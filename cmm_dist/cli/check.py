"""Check devices, all-reduce, the runs' folder, fp16 and compilation before a long job.

Under Slurm: sbatch [Slurm's flags] slurm/cmm.sbatch check [--dir FOLDER] [--config PRESET]
"""

import argparse
from functools import partial
from pathlib import Path

from cmm_dist.cli.options import add_ranks
from cmm_dist.errors import UserError

EXAMPLE = "cmm check --ranks 2 --dir runs --config sudoku_128"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dir",
        type=Path,
        default=Path(),
        metavar="FOLDER",
        help="where run folders will be (default: the current folder)",
    )
    parser.add_argument(
        "--config",
        metavar="FILE|PRESET",
        help="end by measuring its rate and memory, beside the plan (on GPUs: sudoku_512)",
    )
    parser.add_argument(
        "overrides", nargs="*", metavar="key=value", help="engine.compile=false skips that check"
    )
    add_ranks(parser)


def _check(args: argparse.Namespace, ranks: int) -> int:
    from cmm_dist.config.loader import load_config
    from cmm_dist.training.entry import keep_compiled_code

    config = load_config(args.config or "demo", args.overrides)
    keep_compiled_code()
    from cmm_dist.tools.check.machines import check_cluster

    folder = args.dir.expanduser().absolute()
    check_cluster(folder, config if args.config else None, config.engine.compile)
    return 0


def run(args: argparse.Namespace) -> int:
    from cmm_dist.distributed.launcher import is_rank
    from cmm_dist.distributed.rank import run_command

    if not is_rank() and not args.dir.expanduser().is_dir():
        raise UserError(f"--dir {args.dir} is not a folder; make it, or name another")
    if not args.config and (idle := [w for w in args.overrides if "engine.compile=" not in w]):
        raise UserError(f"{idle[0]} changes a preset; name one with --config")
    return run_command(partial(_check, args), args.ranks)
