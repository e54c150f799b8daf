"""Score a model on puzzles: exact, cell and blank-cell accuracy, or ARC's pass@2.

The default is the paper's protocol: one run of 16 fixed segments, with no noise. Beside it stand
the answers that the halting rule and the checker pick. Labels never pick. An evaluation that was
killed goes on where it was when the same command is run again.
"""

import argparse
import json

from cmm_dist.cli.model_flags import COMPILE, add_model_flags, positive, progress
from cmm_dist.cli.options import add_ranks

EXAMPLE = "cmm eval runs/cmm data/sudoku --limit 1000"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a run folder, a model folder or a shipped model's name")
    add("data", metavar="DATA", help="a shard folder, a puzzle file, or - for standard input")
    add("--split", choices=["train", "validation", "test"], help="of a folder (default: test)")
    add("--limit", type=positive, metavar="N", help="score the first N puzzles")
    add(
        "--early-stop",
        action="store_true",
        help="faster: a puzzle leaves once both pickers have an answer; no fixed-segment figure",
    )
    add("--dynamics", action="store_true", help="also measure, by segment, how the state settles")
    add(
        "--dynamics-limit",
        type=positive,
        default=128,
        metavar="N",
        help="puzzles that --dynamics follows (default: 128)",
    )
    add("--submission", metavar="FILE", help="ARC: write the two attempts, as Kaggle takes them")
    add(
        "--pool-votes",
        action="store_true",
        help="ARC: add the votes of the run's earlier evaluations, as the official code does",
    )
    add("--rows", metavar="FILE", help="also write a row a puzzle, as .csv or .jsonl")
    add("--json", action="store_true", help="print one JSON object")
    add_model_flags(parser, default="")
    add_ranks(parser, default="1")


def run(args: argparse.Namespace) -> int:
    from cmm_dist.distributed.launcher import is_rank, ranks_to_start, supervised
    from cmm_dist.distributed.rank import as_rank
    from cmm_dist.evaluation.options import Options, options_from
    from cmm_dist.evaluation.tables import report_lines
    from cmm_dist.tools.evaluate import evaluate, evaluate_as_rank

    def start() -> int:
        flags = {name: getattr(args, name) for name in Options.model_fields}
        options = options_from(flags | {"compile": COMPILE[args.compile]})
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
            from cmm_dist.log import printable
            from cmm_dist.tasks import kind_named

            lines = report_lines(report, scorer_class(kind_named(report["task"])).lines)
            print(printable("\n".join(lines)))
        return 0

    return as_rank(start)
