"""Write one self-contained HTML page about runs, a sweep or a model.

The page holds the curves, the dynamics, solved and failed boards, and the settings that differ.
Runs may be in progress.
"""

import argparse
from pathlib import Path

from cmm_dist.errors import UserError
from cmm_dist.utils.log import log
from cmm_dist.utils.outputs import OutputFile

EXAMPLE = "cmm report runs/first runs/second --out comparison.html"
_PAGE = OutputFile(
    "cmm report", "\\s*<!doctype html>.{,2000} · CMM report</title>".encode(), (".html", ".htm")
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "runs",
        nargs="+",
        metavar="RUN",
        help="Report on these runs, or on a sweep, a model folder or a shipped model.",
    )
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="Write the page to this file (default: RUN/report.html for one run or sweep, and "
        "otherwise ./report.html).",
    )
    add(
        "--puzzles",
        type=int,
        metavar="N",
        help="Use this many puzzles for the dynamics and the boards, or 0 to leave those out "
        "(default: 2 to 64, depending on the model's size).",
    )
    add(
        "--figures",
        type=Path,
        metavar="DIR",
        help="Also write each plot to this folder, as PDF and as CSV.",
    )
    add(
        "--data",
        metavar="PATH",
        help="Take the puzzles from this path. For a run it is the shard folder, if that has "
        "moved. For a model it is a shard folder or a puzzle file (default: generated puzzles).",
    )
    add(
        "--bundle",
        type=Path,
        metavar="FILE",
        help="Pack the run's logs and settings into this .tar.gz file for a bug report, and "
        "write no page.",
    )


def _bundle(args: argparse.Namespace) -> None:
    from cmm_dist.tools.report.bundle import write_bundle

    if args.runs[1:] or args.out or args.figures:
        raise UserError(
            "--bundle packs one run and writes nothing else; name a single run, and leave out "
            "--out and --figures"
        )
    log.info(f"packed {', '.join(write_bundle(Path(args.runs[0]), args.bundle))}")
    print(args.bundle)


def run(args: argparse.Namespace) -> None:
    if args.bundle:
        return _bundle(args)
    if args.puzzles is not None and args.puzzles < 0:
        raise UserError(f"--puzzles must be 0 or more, not {args.puzzles}")

    from cmm_dist.tools.report.subjects import is_model

    folder = "." if args.runs[1:] or is_model(args.runs[0]) else args.runs[0]
    out = args.out or Path(folder).expanduser() / "report.html"
    # The default page is inside the run, and `render` gives the better message if that is missing.
    if args.out or out.exists():
        out = _PAGE.check(out)
    figures = args.figures and args.figures.expanduser()
    if figures and figures.exists() and not figures.is_dir():
        raise UserError(f"--figures {figures} is a file; name a folder")

    from cmm_dist.tools.report.page import render

    page, left_out = render(args.runs, args.puzzles, args.data, figures)
    for note in left_out:
        log.warning(f"left out of the report: {note}")
    print(_PAGE.write(out, page.encode(errors="replace"), "; choose another --out"))
