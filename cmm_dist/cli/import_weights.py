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
        help="a file that the official code saved, or hf://OWNER/NAME",
    )
    add("--out", type=Path, required=True, metavar="DIR", help="a new or empty folder")
    add("--data", type=Path, metavar="FOLDER", help="the official data folder that it trained on")
    add("--task", metavar="NAME", help="default: what the data or the vocabulary's size says")
    add(
        "--size",
        type=at_least(1),
        metavar="N",
        help="side of the board (default: what the tensors say, else 9 or 30)",
    )
    add("--key", help="which weights to take, where the file has several sets, such as ema")
    add(
        "--ignore-unknown",
        action="store_true",
        help="import the weights even if the config has arch keys that the official code lacks",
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
