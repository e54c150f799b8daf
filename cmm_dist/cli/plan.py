"""Estimate a run's memory, network traffic and time. It needs no GPU."""

import argparse
import json
import math
from typing import TYPE_CHECKING

from cmm_dist.cli.options import add_settings, base_settings
from cmm_dist.errors import UserError

if TYPE_CHECKING:
    from cmm_dist.tools.plan.gpus import Gpu

EXAMPLE = "cmm plan --config sudoku_512 --gpu t4 --ranks 8"
# The flags that describe a GPU, each with its field of `Gpu`, its unit and its help.
_SHEET = {
    "memory-gb": ("memory", 2**30, "The GPU has this much memory, in GiB."),
    "memory-gbps": ("bandwidth", 1e9, "The GPU's memory has this bandwidth, in GB/s."),
    "tflops": (
        "fp16_flops",
        1e12,
        "The GPU reaches this many TFLOPS in dense half-precision matrix products.",
    ),
    "fp32-tflops": (
        "fp32_flops",
        1e12,
        "The GPU reaches this many TFLOPS in fp32. Only `engine.precision=fp32` needs it.",
    ),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser)
    add = parser.add_argument
    add(
        "--gpu",
        type=str.lower,
        default="v100",
        metavar="NAME",
        help="Plan for this GPU: v100 (the default), t4, a100, h100, l4, a10, rtx3090 or "
        "rtx4090. The next four flags change its figures, or describe a GPU with any other name.",
    )
    for flag, (_, _, meaning) in _SHEET.items():
        add(f"--{flag}", type=float, metavar="X", help=meaning)
    add("--ranks", type=int, default=1, metavar="N", help="Plan for this many GPUs (default: 1).")
    add("--task", help="Plan for this task's benchmark instead of the shards in `data.path`.")
    add(
        "--gigabits",
        type=float,
        default=10,
        help="The network between ranks carries this many gigabits a second (default: 10).",
    )
    add(
        "--latency-us",
        type=float,
        default=50,
        help="The network between ranks has this latency, in microseconds (default: 50).",
    )
    add(
        "--utilisation",
        type=float,
        default=0.6,
        help="Matrix products reach this share of the GPU's peak speed (default: 0.6).",
    )
    add(
        "--launch-us",
        type=float,
        default=10,
        help="The CPU needs this many microseconds to launch one GPU kernel (default: 10).",
    )
    add("--json", action="store_true", help="Print the plan as one JSON object.")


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
