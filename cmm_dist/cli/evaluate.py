"""Score a model on puzzles: exact, cell and blank-cell accuracy.

The default is the paper's protocol: one run of 16 fixed segments, with no noise. Beside it stand
the answers that the halting head and the checker pick. Labels never pick.
"""

import argparse
import json
import time
from collections.abc import Iterator

from cmm_dist.cli.model_flags import COMPILE, add_model_flags, positive, progress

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
    add("--json", action="store_true", help="print one JSON object")
    add_model_flags(parser, default="")


def run(args: argparse.Namespace) -> None:
    from pathlib import Path

    from cmm_dist.data.puzzles import Puzzles
    from cmm_dist.data.readers.sources import open_puzzles, splits_in
    from cmm_dist.errors import UserError
    from cmm_dist.inference import runtime
    from cmm_dist.inference.dynamics import measure_dynamics
    from cmm_dist.inference.evaluate import evaluate, expected_segments
    from cmm_dist.inference.protocol import choose_protocol
    from cmm_dist.inference.tables import report_lines
    from cmm_dist.model.hardware import tune_cpu
    from cmm_dist.storage.card import Advice
    from cmm_dist.storage.model_folder import load_with_card

    network, card = load_with_card(args.model)
    # A model's advice never changes the default protocol; it only says how noisy restarts are.
    advice = Advice(noise=card.solve.noise if (args.restarts or 1) > 1 else None)
    protocol = choose_protocol(
        card.model, advice, args.segments, args.restarts, args.noise, args.seed
    )
    has_splits = bool(splits_in(Path(args.data)))
    if args.split and not has_splits and Path(args.data).exists():
        raise UserError(f"{args.data} has no splits to choose from; leave out --split")
    split = args.split or "test"
    source = open_puzzles(
        args.data,
        split=split,
        labelled=True,
        limit=args.limit,
        skip_bad=args.skip_bad,
        task=network.task,
    )
    followed: list[Puzzles] = []

    def keeping_the_first() -> Iterator[Puzzles]:
        wanted = args.dynamics_limit if args.dynamics else 0
        for block in source:
            if wanted > 0:
                followed.append(block[:wanted])
                wanted -= len(block)
            yield block

    tune_cpu()
    started = time.perf_counter()
    recursion, blocks = runtime.compile_if_it_pays(
        runtime.prepare(network, args.device, args.precision),
        keeping_the_first(),
        COMPILE[args.compile],
        expected_segments(protocol, args.early_stop),
    )
    with progress("evaluating", args.limit) as advance:
        scores = evaluate(
            recursion,
            blocks,
            protocol,
            early_stop=args.early_stop,
            batch_size=args.batch_size,
            on_progress=advance,
        )
    report = {
        "model": args.model,
        "parameters": network.parameter_count(),
        "trained_on": card.notes.get("source"),
        "task": card.task,
        "size": card.size,
        "source": source.source,
        "split": split if has_splits else None,
        "skipped": source.skipped,
        **vars(protocol),
        "early_stop": args.early_stop,
        **runtime.describe_execution(recursion),
        "seconds": time.perf_counter() - started,
        **scores,
    }
    if args.dynamics:
        with progress("measuring the dynamics", 1) as advance:
            report["dynamics"] = measure_dynamics(
                recursion, Puzzles.join(followed), protocol.segments, on_progress=advance
            )
    if args.json:
        # JSON has no NaN, which the dynamics of a diverged model hold.
        print(json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None)))
    else:
        print("\n".join(report_lines(report)))
