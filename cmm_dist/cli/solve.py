"""Solve puzzles with a trained model, and draw the boards.

The answer is the network's alone. It counts as solved only if it obeys the puzzle's rules.
"""

import argparse
import json
from pathlib import Path

from cmm_dist.cli.model_flags import COMPILE, add_model_flags

EXAMPLE = "cmm solve puzzles.txt --segments 64 --restarts 8"
DEFAULT_MODEL = "sudoku-grid"
_STYLES = {"solved": "bold green", "unsolved": "bold red", "unchecked": "bold"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("puzzles", metavar="FILE|-|PUZZLE", help="a file, standard input, or a puzzle's text")
    add(
        "--model",
        default=DEFAULT_MODEL,
        help="a run folder, a model folder, hf://OWNER/NAME or a shipped model's name "
        f"(default: {DEFAULT_MODEL})",
    )
    add("--json", action="store_true", help="print one JSON object a puzzle")
    add(
        "--picture",
        type=Path,
        metavar="FILE",
        help="save the first puzzle's answer forming, segment by segment, as .png, .svg or .pdf",
    )
    add_model_flags(parser, default="what the model recommends, else ")


def run(args: argparse.Namespace) -> None:
    from rich.console import Console
    from rich.text import Text

    from cmm_dist.inference import runtime
    from cmm_dist.inference.api import open_questions
    from cmm_dist.inference.evaluate import expected_segments
    from cmm_dist.inference.protocol import choose_protocol
    from cmm_dist.inference.solve import solve
    from cmm_dist.log import log
    from cmm_dist.model.hardware import tune_cpu
    from cmm_dist.storage.model_folder import load_with_card

    if args.picture:
        from cmm_dist.inference import picture

        picture.require_writable(args.picture)
    network, card = load_with_card(args.model)
    protocol = choose_protocol(
        card.model, card.solve, args.segments, args.restarts, args.noise, args.seed
    )
    tune_cpu()
    recursion, blocks = runtime.compile_if_it_pays(
        runtime.prepare(network, args.device, args.precision),
        open_questions(args.puzzles, args.skip_bad, network.task),
        COMPILE[args.compile],
        expected_segments(protocol, early_stop=True),
    )
    solutions = solve(
        recursion, blocks, protocol, history=bool(args.picture), batch_size=args.batch_size
    )
    console = Console(highlight=False, soft_wrap=True)
    count = solved = 0
    for count, solution in enumerate(solutions, 1):
        solved += solution.solved
        if args.json:
            print(json.dumps(solution.to_json()), flush=True)
        else:
            verdict = Text(solution.status, _STYLES[solution.status])
            console.print(Text.assemble(f"Puzzle {count}: ", verdict, solution.account()))
            console.print(network.task.draw(*solution.boards()))
        if args.picture and count == 1:
            picture.save_picture(solution, args.picture)
            log.info(f"saved the first puzzle's picture as {args.picture}")
    precision = runtime.describe_execution(recursion)["precision"]
    if not network.task.has("check"):
        log.info(f"answered {count:,}, with no checker to judge them ({protocol}, {precision})")
        return
    log.info(f"solved {solved:,} of {count:,} ({protocol}, {precision})")
    if solved < count:
        log.info("more --segments or --restarts may solve the rest")
