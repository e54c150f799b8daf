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
  score: {limit: 1000}        # score each run on the validation split; `split: test` for the result
"""

import argparse
import json
from pathlib import Path

from cmm_dist.errors import UserError
from cmm_dist.utils.log import log

EXAMPLE = "cmm sweep noise.yaml --jobs 2\n  cmm sweep noise.yaml --slurm --partition=gpu --time=60"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="Read the sweep from this YAML file.")
    add(
        "--jobs",
        type=int,
        metavar="N",
        help="Train this many runs at once (default: 1, or all of them under Slurm).",
    )
    add(
        "--ranks",
        type=int,
        metavar="N",
        help="Start this many processes for each run on this machine (default: 1).",
    )
    add("--json", action="store_true", help="Print the results as JSON, with every run's figures.")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--dry-run",
        action="store_true",
        help="Check the file and list its runs, but write nothing.",
    )
    add(
        "--no-train",
        action="store_true",
        help="Train nothing, and only score and tabulate the runs that are finished.",
    )
    add(
        "--slurm",
        nargs=argparse.REMAINDER,
        metavar="SBATCH_FLAG",
        help="Submit the runs as a Slurm job array. Every word after this flag is passed to "
        "sbatch.",
    )


def run(args: argparse.Namespace) -> int:
    from cmm_dist.distributed.launcher import require_engine
    from cmm_dist.tools.sweep import slurm
    from cmm_dist.tools.sweep.expand import expand
    from cmm_dist.tools.sweep.local import train_here
    from cmm_dist.tools.sweep.prepare import State, check_runs, write_folders
    from cmm_dist.tools.sweep.results import summarize
    from cmm_dist.tools.sweep.scoring import score_finished_runs
    from cmm_dist.tools.table.variants import Table, hides_test, warn_of_uncounted

    for flag, value in (("--jobs", args.jobs), ("--ranks", args.ranks)):
        if value is not None and value < 1:
            raise UserError(f"{flag} must be 1 or more, not {value}")
    if args.slurm is not None:
        if args.ranks:
            raise UserError("under Slurm a run has a rank for each GPU; leave out --ranks")
        slurm.require_slurm(args.slurm)
    sweep, ranks = expand(args.file), args.ranks or 1
    states = list(zip(sweep.jobs, check_runs(sweep, ranks), strict=True))
    untrained = [job.member.folder for job, state in states if state is State.TO_TRAIN]
    log.info(f"{sweep.folder}: {len(states) - len(untrained)} of {len(states)} runs finished")
    if args.dry_run:
        runs = {str(job.run.path): state for job, state in states}
        lines = (f"{state}  {folder}" for folder, state in runs.items())
        print(json.dumps(runs, indent=2) if args.json else "\n".join(lines))
        return 0

    # Given a finished run with new evaluation settings, `cmm train` only evaluates it again.
    skipped = untrained if args.no_train else []
    left = [
        j for j, state in states if state is not State.FINISHED and j.member.folder not in skipped
    ]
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

    if sweep.plan.score:
        trained = [job for job in sweep.jobs if job.member.folder not in (*skipped, *failures)]
        failures |= score_finished_runs(trained, sweep.plan.score)
    variants = summarize(sweep.folder, sweep.plan, failures, skipped)
    if args.json:
        result = {"folder": str(sweep.folder), "variants": variants}
        # JSON has no NaN, which the dynamics of a diverged state hold.
        print(json.dumps(json.loads(json.dumps(result), parse_constant=lambda _: None), indent=2))
    else:
        print(Table(variants, hides_test(sweep.plan)).text())
    warn_of_uncounted(variants)
    return 1 if failures else 0
