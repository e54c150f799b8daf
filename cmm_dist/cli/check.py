"""Check devices, all-reduce, the runs' folder and an fp16 step before a long job.

Under Slurm: sbatch [Slurm's flags] slurm/cmm.sbatch check [--dir FOLDER]
"""

import argparse
from pathlib import Path

from cmm_dist.cli.options import add_ranks

EXAMPLE = "cmm check --ranks 2 --dir runs"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dir",
        type=Path,
        default=Path(),
        metavar="FOLDER",
        help="where run folders will be (default: the current folder)",
    )
    add_ranks(parser)


def run(args: argparse.Namespace) -> int:
    from cmm_dist.engine.launcher import is_rank, ranks_to_start, spawn
    from cmm_dist.errors import UserError
    from cmm_dist.training.entry import as_rank

    def start() -> int:
        folder, ranks = args.dir.expanduser().absolute(), ranks_to_start(args.ranks)
        if not is_rank() and not folder.is_dir():
            raise UserError(f"--dir {args.dir} is not a folder; make it, or name another")
        if not is_rank() and ranks > 1:
            return spawn(["-m", "cmm_dist", "check", "--dir", str(folder)], ranks)
        from cmm_dist.cluster.check import check_cluster

        check_cluster(folder)
        return 0

    return as_rank(start)
