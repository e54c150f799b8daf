"""Solve puzzles with a trained model, and draw the boards.

The answer is the network's alone. It counts as solved only if it obeys the puzzle's rules.
"""

import argparse
import gc
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from cmm_dist.cli.model_flags import COMPILE, add_model_flags
from cmm_dist.cli.options import option
from cmm_dist.log import log, printable

if TYPE_CHECKING:
    from rich.text import Text

    from cmm_dist.evaluation.scorer import Scorer
    from cmm_dist.evaluation.solve import Solution

EXAMPLE = "cmm solve puzzles.txt --picture forming.png"
_HINTS = ("start", "goal", "wall")
_OPTIONS = ("segments", "restarts", "noise", "variants", "skip_bad", "batch_size")
_STYLES = {"solved": "bold green", "unsolved": "bold red", "unchecked": "bold"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("puzzles", metavar="FILE|-|PUZZLE", help="a file, standard input, or a puzzle's text")
    add(
        "--model",
        help="a run folder, a model folder, hf://OWNER/NAME or a shipped model's name "
        "(default: the shipped model that fits the puzzles)",
    )
    add("--json", action="store_true", help="print one JSON object a puzzle")
    add(
        "--picture",
        type=Path,
        metavar="FILE",
        help="save the first puzzle's answer forming, segment by segment, as .png, .svg or .pdf",
    )
    add("--start", metavar="X,Y", help="of a maze: its column and row, from 0 at the top left")
    add("--goal", metavar="X,Y", help="of a maze, likewise")
    add("--wall", metavar="CHARACTERS", help="a maze's walls, where that is not clear")
    add(
        "--option",
        type=option,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a hint for the file's reader, such as colours=3 for a graph",
    )
    add_model_flags(parser, default="what the model recommends, else ")


def _import_torch() -> None:
    """Its objects last as long as the process. Collections would walk them all, also at exit."""
    if "torch" not in sys.modules:
        gc.disable()
        import cmm_dist.evaluation.scorer  # noqa: F401

        gc.freeze()
        gc.enable()


def _solutions(args: argparse.Namespace) -> "tuple[Iterator[Solution], Scorer, str | bool]":
    """With what finds them, and its precision."""
    from cmm_dist.data.readers.questions import open_questions
    from cmm_dist.evaluation import runtime
    from cmm_dist.evaluation.options import Options
    from cmm_dist.evaluation.protocol import choose_protocol
    from cmm_dist.evaluation.scorer import scorer_for
    from cmm_dist.evaluation.shipped import LIKELIEST, shipped_model_for
    from cmm_dist.model.hardware import tune_cpu
    from cmm_dist.storage.model_folder import load_with_embeddings

    model, given = args.model, args.puzzles
    hints = {name: getattr(args, name) for name in _HINTS if getattr(args, name)}
    hints |= dict(args.option)
    if model is None:
        given = open_questions(given, args.skip_bad, LIKELIEST, hints)
        model = shipped_model_for(given.task)
    network, card, table = load_with_embeddings(model)
    if hints and args.model:
        given = open_questions(given, args.skip_bad, network.takes, hints)
    protocol = choose_protocol(
        card.model, card.solve, args.segments, args.restarts, args.noise, args.seed
    )
    flags = {name: getattr(args, name) for name in _OPTIONS} | {"compile": COMPILE[args.compile]}
    scorer = scorer_for(network, protocol, Options.model_validate(flags))
    tune_cpu()
    recursion = runtime.prepare(network, args.device, args.precision)
    precision = runtime.describe_execution(recursion)["precision"]
    return scorer.solve(recursion, given, table, bool(args.picture)), scorer, precision


def _harmless(text: "Text | str") -> "Text | str":
    """A user's own characters must not command the terminal. Such text loses its colours."""
    plain = getattr(text, "plain", text)
    return printable(plain) if isinstance(plain, str) and printable(plain) != plain else text


def run(args: argparse.Namespace) -> None:
    from rich.console import Console
    from rich.text import Text

    class Output(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError  # rich would call sys.exit(1), which we take for a plugin's fault

    if args.picture:
        from cmm_dist.evaluation.picture import require_writable

        require_writable(args.picture)
    _import_torch()
    solutions, scorer, precision = _solutions(args)
    console = Output(highlight=False, markup=False, emoji=False, soft_wrap=True)
    count = solved = faulty = 0
    for count, solution in enumerate(solutions, 1):
        solved, faulty = solved + solution.solved, faulty + solution.has_no_solution
        if args.json:
            print(json.dumps(solution.to_json()), flush=True)
        else:
            verdict = Text(solution.status, _STYLES[solution.status])
            console.print(
                Text.assemble(f"Puzzle {count}: ", verdict, printable(solution.account()))
            )
            console.print(_harmless(solution.draw(console.width)))
        if args.picture and count == 1:
            solution.picture(args.picture)
            log.info(f"saved the first puzzle's picture as {args.picture}")
    how = f"{scorer.protocol}, {precision}"
    if not scorer.task.has("check"):
        log.info(f"answered {count:,}, with no checker to judge them ({how})")
        return
    log.info(f"solved {solved:,} of {count:,} ({how})")
    if faulty:
        log.info(f"{faulty:,} {'has' if faulty == 1 else 'have'} no solution; check the clues")
    if solved + faulty < count:
        log.info("more --segments or --restarts may solve the rest")
