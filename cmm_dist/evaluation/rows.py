"""The file that `cmm eval --rows` writes: a row for each puzzle, as CSV or JSON Lines."""

import json
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.utils.outputs import OutputFile
from cmm_dist.utils.tabular import csv_text

SUFFIXES = (".csv", ".jsonl")
ROWS = OutputFile(
    "cmm eval --rows", rb'(\xef\xbb\xbf)?(puzzle,key,|\{"puzzle": ?\d+, ?"key":)', SUFFIXES
)
DYNAMICS = ("residual", "spectral_radius", "outcome")
NOT_SCORES = ("puzzle", "key", "rating", "cells", "blanks", *DYNAMICS)


def write_rows(name: str | Path, columns: Mapping[str, Any]) -> None:
    """Write equally long columns, of which one is `key`. None and NaN are left empty."""
    count = len(columns["key"])
    numbered = {"puzzle": range(1, count + 1), "key": columns["key"], **columns}
    rows = zip(*map(_plain_values, numbered.values()), strict=True)
    if Path(name).suffix.lower() == ".csv":
        content = csv_text(chain([numbered], rows))
    else:
        content = "".join(json.dumps(dict(zip(numbered, row, strict=True))) + "\n" for row in rows)
    ROWS.write(name, content, ". The scores are kept; run the command again with another --rows")


def _plain_values(column: Any) -> list[Any]:
    return [None if value != value else value for value in np.asarray(column, object).tolist()]
