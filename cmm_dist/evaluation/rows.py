"""The file of `cmm eval --rows`: a row a puzzle, as CSV or JSON Lines. Imports no torch."""

import csv
import json
import re
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from cmm_dist.errors import UserError, explained
from cmm_dist.files import require_place, write_result
from cmm_dist.tabular import csv_text

SUFFIXES = (".csv", ".jsonl")
NOT_SCORES = ("puzzle", "key", "rating", "cells", "blanks")
_START = re.compile(rb'(\xef\xbb\xbf)?(puzzle,key,|\{"puzzle": ?\d+, ?"key":)')


def _holds_rows(path: Path) -> bool:
    with explained(f"cannot read {path}"), path.open("rb") as file:
        return bool(_START.match(file.read(64)))


def require_writable(name: str) -> None:
    path = Path(name).expanduser()
    if path.suffix.lower() not in SUFFIXES:
        raise UserError(f"--rows {name}: the name must end in {' or '.join(SUFFIXES)}")
    require_place(path, "--rows")
    if path.exists() and path.stat().st_size and not _holds_rows(path):  # the puzzles, by a slip
        raise UserError(f"--rows {name} exists, and holds something else; choose another name")


def write_rows(name: str, rows: Iterable[Mapping[str, Any]]) -> None:
    path = Path(name).expanduser()
    numbered = ({"puzzle": n, "key": row["key"], **row} for n, row in enumerate(rows, 1))
    if not (first := next(numbered, None)):
        raise UserError("--rows has nothing to write: the task's scorer gives no `rows`")
    every = chain([first], numbered)
    if path.suffix.lower() == ".csv":
        content = csv_text(chain([list(first)], (map(row.get, first) for row in every)))
    else:
        content = "".join(json.dumps(row) + "\n" for row in every)
    write_result(path, content, ". The scores are kept; run the command again with another --rows")


def read_columns(path: Path) -> dict[str, list[Any]]:
    """From CSV, every value is text."""
    if not _holds_rows(path):
        raise UserError(f"{path} was not written by `cmm eval --rows`")
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            is_csv = path.suffix.lower() == ".csv"
            rows = csv.DictReader(file) if is_csv else map(json.loads, filter(str.strip, file))
            first = next(rows)
            columns = {name: [value] for name, value in first.items()}
            for row in rows:
                for name, values in columns.items():
                    values.append(row[name])
    except (ValueError, KeyError, TypeError, StopIteration, csv.Error):
        raise UserError(f"{path} is damaged; write it again with `cmm eval --rows`") from None
    return columns | {"key": [str(key).removeprefix("'") for key in columns["key"]]}
