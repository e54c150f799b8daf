"""Estimate a run's memory, traffic and time, with no GPU present."""

import argparse
import json

from cmm_dist.cli.options import add_settings
from cmm_dist.errors import UserError

EXAMPLE = "cmm plan --config sudoku_512 --gpu t4 --ranks 8"


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    add = parser.add_argument
    add("--gpu", type=str.lower, choices=["v100", "t4"], default="v100", help="default: v100")
    add("--ranks", type=int, default=1, metavar="N", help="default: 1")
    add("--task", help="plan for this task's benchmark, not for data.path")
    add("--gigabits", type=float, default=10, help="bandwidth between ranks (default: 10)")
    add("--latency-us", type=float, default=50, help="latency between ranks (default: 50)")
    add("--utilisation", type=float, default=0.6, help="of the peak, in products (default: 0.6)")
    add("--launch-us", type=float, default=10, help="the host's time for a kernel (default: 10)")
    add("--json", action="store_true")


def run(args: argparse.Namespace) -> None:
    from cmm_dist.settings.loader import load_config

    if not (args.ranks >= 1 and args.gigabits > 0 and args.latency_us >= 0):
        raise UserError("--ranks and --gigabits must be positive, and --latency-us not negative")
    if not args.launch_us >= 0:
        raise UserError("--launch-us must not be negative")
    if not 0 < args.utilisation <= 1:
        raise UserError(f"--utilisation is a share such as 0.3, not {args.utilisation:g}")
    config = load_config(args.config, args.overrides)

    from cmm_dist.planning.plan import Cluster, make_plan, render_plan

    cluster = Cluster(args.gpu, args.gigabits, args.latency_us, args.utilisation, args.launch_us)
    plan = make_plan(config, args.ranks, cluster, args.task)
    print(json.dumps(plan) if args.json else render_plan(plan))
