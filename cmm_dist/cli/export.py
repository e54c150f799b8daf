"""Write a model as an ONNX file, which runs without torch or this package.

The file's input is `tokens`, int64 [puzzles, cells], and its outputs are the last segment's
`logits` and `halting`. Its metadata says how a puzzle becomes tokens. The file is written only if
onnxruntime computes the same logits from it as this package does.
"""

import argparse
from pathlib import Path

from cmm_dist.cli.options import at_least
from cmm_dist.utils.log import log

EXAMPLE = "cmm export sudoku-lean --onnx sudoku.onnx --segments 16"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        metavar="MODEL",
        help="The model is a run folder, a model folder or a shipped model's name.",
    )
    add("--onnx", type=Path, required=True, metavar="FILE", help="Write the model to this file.")
    add(
        "--segments",
        type=at_least(1),
        metavar="N",
        help="Make the file run this many segments (default: the model's own number, or else 16).",
    )
    add(
        "--like",
        metavar="PUZZLES",
        help="If the model takes boards of any size, export it for the size of the puzzles in "
        "this file.",
    )


def run(args: argparse.Namespace) -> None:
    from cmm_dist.tools.export.onnx_file import export_onnx

    out = args.onnx.expanduser()
    segments, gap = export_onnx(args.model, out, args.segments, args.like)
    log.info(f"after {segments} segments, onnxruntime's logits are within {gap:.2g} of ours")
    print(out)
