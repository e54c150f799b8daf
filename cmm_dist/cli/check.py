"""Check devices, all-reduce, the runs' folder, fp16 and compilation before a long job.

Under Slurm: sbatch [Slurm's flags] slurm/cmm.sbatch check [--dir FOLDER] [--config PRESET]
"""

import argparse
from pathlib import Path

from cmm_dist.cli.options import add_ranks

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


def run(args: argparse.Namespace) -> int:
    from cmm_dist.config.loader import load_config
    from cmm_dist.distributed.launcher import is_rank, ranks_to_start, require_engine, spawn
    from cmm_dist.errors import UserError
    from cmm_dist.training.entry import as_rank, keep_compiled_code

    def start() -> int:
        folder, ranks = args.dir.expanduser().absolute(), ranks_to_start(args.ranks)
        if not is_rank() and not folder.is_dir():
            raise UserError(f"--dir {args.dir} is not a folder; make it, or name another")
        if not args.config and (idle := [w for w in args.overrides if "engine.compile=" not in w]):
            raise UserError(f"{idle[0]} changes a preset; name one with --config")
        config = load_config(args.config or "demo", args.overrides)
        if not is_rank() and ranks > 1:
            words = [*(["--config", args.config] if args.config else []), *args.overrides]
            return spawn(["-m", "cmm_dist", "check", "--dir", str(folder), *words], ranks)
        keep_compiled_code()
        from cmm_dist.tools.check.machines import check_cluster

        check_cluster(folder, config if args.config else None, config.engine.compile)
        return 0

    require_engine()
    return as_rank(start)
