"""Train variants of a config over several seeds, and tabulate the mean and the spread.

Finished runs are skipped and unfinished ones resume, so the same command can be run again.
A sweep file:

  base: demo                  # a preset or a config file
  out: runs/noise
  seeds: [0, 1, 2]
  settings: {train.max_steps: 300}
  variants:
    quiet: {model.noise.sigma: 0}
    noisy: {model.noise.sigma: 0.05}
  grid: {optim.lr: [1e-3, 3e-3]}
  score: {limit: 1000}        # score each run on the test split, with its dynamics
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING

from cmm_dist.errors import UserError
from cmm_dist.log import log

if TYPE_CHECKING:
    from cmm_dist.tools.sweep.expand import Sweep

EXAMPLE = "cmm sweep noise.yaml --jobs 2\n  cmm sweep noise.yaml --slurm --partition=gpu --time=60"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="the sweep's YAML file")
    add("--jobs", type=int, metavar="N", help="runs at once (default: 1; under Slurm, all)")
    add("--ranks", type=int, metavar="N", help="processes of each run here (default: 1)")
    add("--json", action="store_true", help="print JSON, with every run's figures")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--dry-run", action="store_true", help="check the file and list its runs; write nothing")
    add("--no-train", action="store_true", help="score and tabulate the runs that are finished")
    add(
        "--slurm",
        nargs=argparse.REMAINDER,
        help="submit a job array; every word after this flag goes to sbatch",
    )


def _score(sweep: Sweep) -> dict[str, str]:
    """The causes of failure, by folder."""
    from cmm_dist.data.shards.remote import fetch_shards
    from cmm_dist.tools.sweep.scoring import score_run, stored_score

    failures = {}
    for job in sweep.jobs:
        finished = job.run.is_run() and job.run.facts()["status"] == "finished"
        if (scoring := sweep.plan.score) and finished and not stored_score(job.run, scoring):
            log.info(f"scoring {job.member}")
            try:
                score_run(job.run, fetch_shards(job.config.data.path, ["test"]), scoring)
            except UserError as error:
                failures[job.member.folder] = str(error)
                log.warning(f"{job.member} cannot be scored: {error}")
    return failures


def _tabulate(sweep: Sweep, failures: dict[str, str], as_json: bool) -> None:
    from cmm_dist.tools.report.table import of_variants, warn_of_uncounted
    from cmm_dist.tools.sweep.results import summarize

    variants = summarize(sweep.folder, sweep.plan, failures)
    if as_json:
        result = {"folder": str(sweep.folder), "variants": variants}
        # JSON has no NaN, which is what the dynamics of a state that blew up are.
        print(json.dumps(json.loads(json.dumps(result), parse_constant=lambda _: None), indent=2))
    else:
        print(of_variants(variants, sweep.plan.score))
    warn_of_uncounted(variants)


def run(args: argparse.Namespace) -> int:
    from cmm_dist.distributed.launcher import require_engine
    from cmm_dist.tools.sweep import slurm
    from cmm_dist.tools.sweep.expand import expand
    from cmm_dist.tools.sweep.local import train_here
    from cmm_dist.tools.sweep.prepare import left_to_train, write_folders

    for flag, value in (("--jobs", args.jobs), ("--ranks", args.ranks)):
        if value is not None and value < 1:
            raise UserError(f"{flag} must be 1 or more, not {value}")
    if args.slurm is not None:
        if args.ranks:
            raise UserError("under Slurm a run has a rank for each GPU; leave out --ranks")
        slurm.require_slurm(args.slurm)
    sweep, ranks = expand(args.file), args.ranks or 1
    left = left_to_train(sweep, ranks)
    log.info(f"{sweep.folder}: {len(sweep.jobs) - len(left)} of {len(sweep.jobs)} runs finished")
    if args.dry_run:
        runs = {str(job.run.path): "to train" if job in left else "finished" for job in sweep.jobs}
        lines = (f"{state}  {folder}" for folder, state in runs.items())
        print(json.dumps(runs, indent=2) if args.json else "\n".join(lines))
        return 0
    left = [] if args.no_train else left
    if left:
        require_engine()
    write_folders(sweep, left)
    if left and args.slurm is not None:
        array = slurm.submit(sweep.folder, left, args.jobs, args.slurm)
        print(json.dumps({"job": array, "runs": len(left)}) if args.json else array)
        log.info(f"submitted {len(left)} runs. For the table: cmm sweep {args.file} --no-train")
        return 0
    failures, signal = train_here(left, args.jobs or 1, ranks)
    if signal:
        log.info("stopped. To resume, run the same command again")
        return 128 + signal
    failures |= _score(sweep)
    _tabulate(sweep, failures, args.json)
    return 1 if failures else 0
