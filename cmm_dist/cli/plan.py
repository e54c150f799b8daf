"""Estimate a run's memory, traffic and time, with no GPU present."""

import argparse
import json
import math
from typing import TYPE_CHECKING

from cmm_dist.cli.options import add_settings, base_settings
from cmm_dist.errors import UserError

if TYPE_CHECKING:
    from cmm_dist.tools.plan.gpus import Gpu

EXAMPLE = "cmm plan --config sudoku_512 --gpu t4 --ranks 8"
# By flag: the field of `Gpu`, its unit, and the help.
_SHEET = {
    "memory-gb": ("memory", 2**30, "the GPU's memory, in GiB"),
    "memory-gbps": ("bandwidth", 1e9, "that memory's bandwidth, in GB/s"),
    "tflops": ("fp16_flops", 1e12, "its peak in dense half-precision products"),
    "fp32-tflops": ("fp32_flops", 1e12, "its peak in fp32; needed for engine.precision=fp32"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    add = parser.add_argument
    add(
        "--gpu",
        type=str.lower,
        default="v100",
        metavar="NAME",
        help="v100 (default), t4, a100, h100, l4, a10, rtx3090, rtx4090; or any name with the "
        "next four, which also amend one of these",
    )
    for flag, (_, _, meaning) in _SHEET.items():
        add(f"--{flag}", type=float, metavar="X", help=meaning)
    add("--ranks", type=int, default=1, metavar="N", help="default: 1")
    add("--task", help="plan for this task's benchmark, not for data.path")
    add("--gigabits", type=float, default=10, help="bandwidth between ranks (default: 10)")
    add("--latency-us", type=float, default=50, help="latency between ranks (default: 50)")
    add("--utilisation", type=float, default=0.6, help="of the peak, in products (default: 0.6)")
    add("--launch-us", type=float, default=10, help="the host's time for a kernel (default: 10)")
    add("--json", action="store_true")


def _gpu(args: argparse.Namespace, in_fp32: bool) -> tuple[str, "Gpu"]:
    from cmm_dist.tools.plan.gpus import GPUS, Gpu, gpu_called

    known, given, missing = gpu_called(args.gpu), {}, []
    for flag, (field, unit, _) in _SHEET.items():
        if (value := getattr(args, flag.replace("-", "_"))) is None:
            missing += [f"--{flag}"] * (in_fp32 or field != "fp32_flops")
        elif not 0 < value < math.inf:
            raise UserError(f"--{flag} must be positive, not {value:g}")
        else:
            given[field] = value * unit
    # "a100-80gb" is not the table's A100, so a longer name must bring its own figures.
    if known and args.gpu.replace(" ", "").replace("-", "") in (known, known.removeprefix("rtx")):
        return known, GPUS[known]._replace(**given)
    if missing:
        raise UserError(
            f"unknown GPU {args.gpu!r}; choose {', '.join(GPUS)}, or describe it with "
            f"{', '.join(missing)}"
        )
    unused = {"fp32_flops": given["fp16_flops"]}
    return args.gpu, Gpu(**unused | given, bf16=not known or GPUS[known].bf16)


def run(args: argparse.Namespace) -> None:
    from cmm_dist.config.loader import load_config

    if not (args.ranks >= 1 and args.gigabits > 0 and args.latency_us >= 0):
        raise UserError("--ranks and --gigabits must be positive, and --latency-us not negative")
    if not args.launch_us >= 0:
        raise UserError("--launch-us must not be negative")
    if not 0 < args.utilisation <= 1:
        raise UserError(f"--utilisation is a share such as 0.3, not {args.utilisation:g}")
    config = load_config(base_settings(args), args.overrides)

    from cmm_dist.tools.plan.plan import Cluster, make_plan, render_plan

    name, sheet = _gpu(args, config.engine.precision == "fp32")
    cluster = Cluster(name, args.gigabits, args.latency_us, args.utilisation, args.launch_us, sheet)
    plan = make_plan(config, args.ranks, cluster, args.task)
    print(json.dumps(plan) if args.json else render_plan(plan))
