"""Check that the machines can train, before you start a long job.

It checks the devices, all-reduce, the folder for runs, fp16 and compilation. Under Slurm, run:

  sbatch [Slurm's flags] slurm/cmm.sbatch check [--dir FOLDER] [--config PRESET]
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
        help="Check this folder as the place for run folders (default: the current folder).",
    )
    parser.add_argument(
        "--config",
        metavar="FILE|PRESET",
        help="Also measure this config's speed and memory, and compare them with the estimates "
        "of `cmm plan` (default on GPUs: sudoku_512).",
    )
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="key=value",
        help="Change settings of the config. `engine.compile=false` skips the check of "
        "compilation.",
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
