"""Solve puzzles with a trained model, and draw the boards.

The network alone computes the answer, which counts as solved only if it obeys the puzzle's rules.
The exit status is 1 if any puzzle is left unsolved, and 2 for bad input.
"""

import argparse
import gc
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from cmm_dist.cli.flags import add_options, options_from
from cmm_dist.utils.log import log, printable

if TYPE_CHECKING:
    from rich.text import Text

    from cmm_dist.evaluation.scorer import Scorer
    from cmm_dist.evaluation.solution import Solution

EXAMPLE = "cmm solve puzzles.txt --picture forming.png"
_HINTS = ("start", "goal", "wall")
_STYLES = {"solved": "bold green", "unsolved": "bold red", "unchecked": "bold"}


def configure(parser: argparse.ArgumentParser) -> None:
    from cmm_dist.evaluation.options import SolveOptions

    add = parser.add_argument
    add(
        "puzzles",
        metavar="FILE|-|PUZZLE",
        help="The puzzles come from a file, from standard input with `-`, or from the argument's "
        "own text.",
    )
    add(
        "--model",
        help="Use this run folder, model folder, hf://OWNER/NAME or shipped model (default: the "
        "shipped model that fits the puzzles).",
    )
    add(
        "--json",
        action="store_true",
        help="Print a JSON object for each puzzle instead of drawing it.",
    )
    add(
        "--picture",
        type=Path,
        metavar="FILE",
        help="Save a picture of the first puzzle's answer after each segment, as .png, .svg or "
        ".pdf.",
    )
    add(
        "--start",
        metavar="X,Y",
        help="Put a maze's start in this column and row, counted from 0 at the top left.",
    )
    add("--goal", metavar="X,Y", help="Put a maze's goal in this column and row.")
    add(
        "--wall",
        metavar="CHARACTERS",
        help="Read these characters as a maze's walls, if the drawing leaves that unclear.",
    )
    add_options(parser, SolveOptions)


def _import_torch() -> None:
    """Keep torch's objects out of garbage collection, which would walk them all, also at exit."""
    if "torch" not in sys.modules:
        gc.disable()
        import cmm_dist.evaluation.model  # noqa: F401

        gc.freeze()
        gc.enable()


def _solutions(args: argparse.Namespace) -> "tuple[Iterator[Solution], Scorer]":
    """The solutions as they are found, and the scorer that finds them."""
    from cmm_dist.data.readers.sources import open_questions
    from cmm_dist.evaluation.model import Model
    from cmm_dist.evaluation.options import SolveOptions
    from cmm_dist.evaluation.scorer import scorer_for
    from cmm_dist.evaluation.shipped import shipped_model_for
    from cmm_dist.model.hardware import tune_cpu

    hints = [(hint, getattr(args, hint)) for hint in _HINTS if getattr(args, hint)]
    args.option = hints + (args.option or [])
    name, given, options = args.model, args.puzzles, options_from(args, SolveOptions)
    if name is None:
        given = open_questions(given, options.skip_bad, None, options.hints)
        name = shipped_model_for(given.task)
    model = Model.load(name, options.device, options.precision)
    tune_cpu()
    scorer = scorer_for(model, options)
    return scorer.solve(given, history=bool(args.picture)), scorer


def _harmless(text: "Text | str") -> "Text | str":
    """Escape any control characters from the user's input. Text that has some loses its colours."""
    plain = getattr(text, "plain", text)
    return printable(plain) if isinstance(plain, str) and printable(plain) != plain else text


def run(args: argparse.Namespace) -> int:
    from rich.console import Console
    from rich.text import Text

    class Output(Console):
        def on_broken_pipe(self) -> None:
            raise BrokenPipeError  # rich would call sys.exit(1), which we take for a plugin's fault

    if args.picture:
        from cmm_dist.evaluation.picture import PICTURE

        PICTURE.check(args.picture, [args.puzzles, args.model])
    _import_torch()
    solutions, scorer = _solutions(args)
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
    how = f"{scorer.protocol}, {scorer.model.chosen_precision}"
    if not scorer.task.has("check"):
        log.info(f"answered {count:,}, with no checker to judge them ({how})")
        return 0
    log.info(f"solved {solved:,} of {count:,} ({how})")
    if faulty:
        log.info(f"{faulty:,} {'has' if faulty == 1 else 'have'} no solution; check the clues")
    if solved + faulty < count:
        log.info("more --segments or --restarts may solve the rest")
    return int(solved < count)
