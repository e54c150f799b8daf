"""Measure accuracy against test-time FLOPs, over segments, restarts, noise and cycles.

It writes scaling.csv, with a row for each setting and each way to choose the answer, and
scaling.pdf, with their curves. Each restart of a puzzle is computed only once for the whole grid.
"""

import argparse
from pathlib import Path

from cmm_dist.cli.flags import add_model_and_data, add_options, options_from, progress
from cmm_dist.utils.log import log, printable

EXAMPLE = "cmm scaling sudoku-cmm test.csv --segments 1,4,16 --restarts 1,4 --noise 0.1,0.35"


def configure(parser: argparse.ArgumentParser) -> None:
    from cmm_dist.evaluation.options import ScalingOptions

    add_model_and_data(parser)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("scaling"),
        metavar="DIR",
        help="Write the two files to this folder (default: scaling).",
    )
    add_options(parser, ScalingOptions)


def run(args: argparse.Namespace) -> None:
    from cmm_dist.evaluation import scaling
    from cmm_dist.evaluation.model import Model
    from cmm_dist.evaluation.options import ScalingOptions
    from cmm_dist.evaluation.tables import scaling_lines
    from cmm_dist.model.hardware import tune_cpu

    options = options_from(args, ScalingOptions)
    model = Model.load(args.model, options.device, options.precision)
    csv, pdf = scaling.check_outputs(args.out.expanduser(), [args.model, args.data])
    tune_cpu()
    with progress() as on_progress:
        table, data = scaling.measure_scaling(model, args.data, options, on_progress)
    title = f"{args.model} in {model.chosen_precision}, on {data}"
    print(printable("\n".join([title, *scaling_lines(table)])))
    scaling.write_table(csv, table)
    scaling.draw_figure(pdf, table, title)
    log.info(f"wrote {csv} and {pdf}")
