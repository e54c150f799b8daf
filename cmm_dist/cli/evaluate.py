"""Score a model on puzzles: exact, cell and blank-cell accuracy, or ARC's pass@2.

By default each puzzle is tried once, without noise, for the model's own number of segments. The
answers that the halting rule and the checker pick are scored too. Labels never pick an answer. An
evaluation that was killed continues where it stopped when you run the same command again.
"""

import argparse
import json

from cmm_dist.cli.flags import add_model_and_data, add_options, options_from, progress
from cmm_dist.cli.options import add_ranks
from cmm_dist.utils.log import printable

EXAMPLE = "cmm eval runs/cmm data/sudoku --limit 1000"


def configure(parser: argparse.ArgumentParser) -> None:
    from cmm_dist.evaluation.options import EvalOptions

    add_model_and_data(parser)
    parser.add_argument("--json", action="store_true", help="Print the scores as one JSON object.")
    add_options(parser, EvalOptions)
    add_ranks(parser, default="1")


def run(args: argparse.Namespace) -> int:
    from cmm_dist.distributed.rank import as_rank

    return as_rank(lambda: _evaluate(args))


def _evaluate(args: argparse.Namespace) -> int:
    from cmm_dist.distributed.launcher import is_rank, ranks_to_start, supervised
    from cmm_dist.evaluation.options import EvalOptions
    from cmm_dist.tools.evaluate import evaluate, evaluate_as_rank

    options = options_from(args, EvalOptions)
    ranks = ranks_to_start(args.ranks) if args.ranks is not None or is_rank() else 1
    if supervised() or (is_rank() and ranks > 1):
        report = evaluate_as_rank(args.model, args.data, options, progress)
    else:
        if ranks == 1:
            from cmm_dist.model.hardware import tune_cpu

            tune_cpu()
        report = evaluate(args.model, args.data, options, ranks, progress)
    if report and args.json:
        # JSON has no NaN, which the dynamics of a diverged model hold.
        print(json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None)))
    elif report:
        from cmm_dist.evaluation.scorer import scorer_class
        from cmm_dist.evaluation.tables import report_lines
        from cmm_dist.tasks import kind_named

        lines = report_lines(report, scorer_class(kind_named(report["task"])).lines)
        print(printable("\n".join(lines)))
    return 0
