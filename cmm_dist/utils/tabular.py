"""Rows of text as Markdown, LaTeX or CSV, escaped so that every cell is shown as it is."""

import csv
import io
import re
import textwrap
from collections.abc import Iterable, Sequence

Rows = Sequence[Sequence[str]]  # the first row holds the headings
WIDTH = 100

# An underscore between two letters or digits is no markup, and is easier to read bare.
_MARKUP = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    # After the end of a row, these two would be read as its arguments.
    | {"[": "{[}", "*": "{*}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    | {"±": r"$\pm$", "²": r"\textsuperscript{2}"}
)
_FORMULA = re.compile(r"[\t\r]|\s*[=+@-]")


def markdown_text(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def _latex_text(text: str) -> str:
    # Two hyphens in a row would become a dash.
    return re.sub("-(?=-)", "-{}", " ".join(text.split()).translate(_LATEX))


def _laid_out(rows: Rows, form: str) -> str:
    from tabulate import tabulate

    alignment = ["left"] + ["right"] * (len(rows[0]) - 1)
    return str(tabulate(rows[1:], rows[0], form, disable_numparse=True, colalign=alignment))


def markdown(rows: Rows, notes: Sequence[str] = ()) -> str:
    """A table with a paragraph for each of `notes` below it."""
    table = _laid_out([list(map(markdown_text, row)) for row in rows], "pipe")
    return "\n\n".join([table, *(textwrap.fill(note, WIDTH) for note in notes)])


def _with_aligned_means(cells: Sequence[str]) -> list[str]:
    """Pad each `mean ± spread` of a column to the widest spread, so that the digits line up."""
    parts = [cell.partition(" $\\pm$ ") for cell in cells]
    _, sign, widest = max(parts, key=lambda part: len(part[2]))
    aligned = []
    for mean, own_sign, spread in parts:
        missing = widest[: len(widest) - len(spread)] if own_sign else sign + widest
        aligned.append(mean + own_sign + (f"\\phantom{{{missing}}}" if missing else "") + spread)
    return aligned


def latex(rows: Rows, notes: Sequence[str] = ()) -> str:
    """A `tabular` that needs no package, with `notes` as a comment above it."""
    headings, *body = (list(map(_latex_text, row)) for row in rows)
    names, *figures = zip(*body, strict=True)
    columns = [names, *map(_with_aligned_means, figures)]
    table = _laid_out([headings, *zip(*columns, strict=True)], "latex_raw")
    comment = textwrap.wrap(" ".join(notes).replace("±", "+/-"), WIDTH - 2)
    return "\n".join([*(f"% {line}" for line in comment), table])


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """None is an empty cell. Text that a spreadsheet would run as a formula gets a ' in front."""

    def safe(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    content = io.StringIO()
    csv.writer(content, lineterminator="\n").writerows(map(safe, row) for row in rows)
    return content.getvalue()
