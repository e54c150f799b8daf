"""Convert a checkpoint of the official HRM or TRM code into a model folder.

It reads all_config.yaml beside the checkpoint, and loads tensors only, never code.
"""

import argparse
from pathlib import Path

from cmm_dist.cli.options import at_least

EXAMPLE = "cmm import checkpoints/trm-sudoku/step_65100 --out models/trm"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "checkpoint",
        metavar="CHECKPOINT",
        help="The checkpoint is a file that the official code saved, or hf://OWNER/NAME.",
    )
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="Write the model to this folder, which must be new or empty.",
    )
    add(
        "--data",
        type=Path,
        metavar="FOLDER",
        help="Read the task from this official data folder, which the checkpoint was trained on.",
    )
    add(
        "--task",
        metavar="NAME",
        help="Name the model's task (default: the task that --data or the vocabulary's size "
        "implies).",
    )
    add(
        "--size",
        type=at_least(1),
        metavar="N",
        help="Give the side of the board (default: the side that the tensors imply, or else 9 "
        "for Sudoku and 30 for mazes).",
    )
    add(
        "--key",
        help="If the file holds several sets of weights, take the set with this name, such as "
        "`ema`.",
    )
    add(
        "--ignore-unknown",
        action="store_true",
        help="Import the weights even if the config has `arch` keys that the official code lacks.",
    )


def run(args: argparse.Namespace) -> None:
    from cmm_dist.data.readers.sources import read_official_folder
    from cmm_dist.storage.model_folder import load_with_card
    from cmm_dist.storage.official import import_checkpoint

    task, catalogue = read_official_folder(args.data, args.task) if args.data else (None, None)
    import_checkpoint(
        args.checkpoint,
        args.out,
        args.task,
        args.size,
        key=args.key,
        task=task,
        catalogue=catalogue,
        ignore_unknown=args.ignore_unknown,
    )
    network, card = load_with_card(args.out)
    print(
        f"{args.out}: {network.task}, {network.parameter_count():,} parameters, "
        f"from the {card.notes['imported_from']}"
    )
