"""Write one self-contained HTML page about runs or a sweep, finished or in progress.

The page holds the curves, the dynamics, solved and failed boards, and the settings that differ.
"""

import argparse
from pathlib import Path

from cmm_dist.errors import UserError
from cmm_dist.log import log
from cmm_dist.outputs import OutputFile

EXAMPLE = "cmm report runs/first runs/second --out comparison.html"
_PAGE = OutputFile(
    "cmm report", "\\s*<!doctype html>.{,2000} · CMM report</title>".encode(), (".html", ".htm")
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="RUN", help="a run's folder, or a sweep's")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="default: RUN/report.html for one folder, ./report.html for several",
    )
    add(
        "--puzzles",
        type=int,
        metavar="N",
        help="held-out puzzles for dynamics and boards, 0 for none (default: 2 to 64, by the "
        "model's size)",
    )
    add("--figures", type=Path, metavar="DIR", help="also write each plot as PDF and as CSV")
    add("--data", type=Path, metavar="DIR", help="the shard folder, if it has moved")
    add("--bundle", type=Path, metavar="FILE", help="write a .tar.gz for a bug report, and no page")


def _bundle(args: argparse.Namespace) -> None:
    from cmm_dist.tools.report.bundle import write_bundle

    if args.runs[1:] or args.out or args.figures:
        raise UserError("--bundle packs one run, and writes nothing else")
    log.info(f"packed {', '.join(write_bundle(args.runs[0], args.bundle))}")
    print(args.bundle)


def run(args: argparse.Namespace) -> None:
    if args.bundle:
        return _bundle(args)
    if args.puzzles is not None and args.puzzles < 0:
        raise UserError(f"--puzzles must be 0 or more, not {args.puzzles}")
    out = args.out or (args.runs[0] if len(args.runs) == 1 else Path()) / "report.html"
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
