"""Write a model as an ONNX file, which runs without torch or this package.

Its input is `tokens`, int64 [puzzles, cells], and its outputs are the last segment's `logits` and
`halting`. Its metadata tells how a puzzle becomes tokens. The file is written only if onnxruntime
gives our own logits from it.
"""

import argparse
from pathlib import Path

from cmm_dist.cli.options import at_least
from cmm_dist.utils.log import log

EXAMPLE = "cmm export sudoku-lean --onnx sudoku.onnx --segments 16"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a run folder, a model folder or a shipped model's name")
    add("--onnx", type=Path, required=True, metavar="FILE", help="the file to write")
    add(
        "--segments",
        type=at_least(1),
        metavar="N",
        help="that the file runs (default: the model's own, or else 16)",
    )
    add(
        "--like",
        metavar="PUZZLES",
        help="for a model that takes any size: export for the size of the puzzles in this file",
    )


def run(args: argparse.Namespace) -> None:
    from cmm_dist.tools.export.onnx_file import export_onnx

    out = args.onnx.expanduser()
    segments, gap = export_onnx(args.model, out, args.segments, args.like)
    log.info(f"after {segments} segments, onnxruntime's logits are within {gap:.2g} of ours")
    print(out)
