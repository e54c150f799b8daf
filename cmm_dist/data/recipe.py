"""The flags of `cmm shards`, which are also the keywords of `cmm_dist.build_shards`.

Each flag is declared once, as a field whose metadata are its arguments for argparse. This file is
imported for `cmm --help`, so it imports nothing heavy.
"""
# ruff: noqa: RUF009 (the helpers return dataclass fields)

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from pathlib import Path
from typing import Any

from cmm_dist.errors import UserError

DEFAULT_COUNT = 1000
USUAL = -1
"""As a count: all of a user's own data, and otherwise DEFAULT_COUNT, as in the benchmarks."""
_MINIMUM = dict.fromkeys(("count", "test_count", "size"), 1)
_MINIMUM |= dict.fromkeys(("validation", "augment", "reveal", "seed", "clues"), 0)


def _flag(default: Any, meaning: str, **arguments: Any) -> Any:
    return field(default=default, metadata={"help": meaning, **arguments})


def _number(default: int | None, meaning: str) -> Any:
    return _flag(default, meaning, type=int, metavar="N")


def _switch(meaning: str) -> Any:
    return _flag(False, meaning, action="store_true")


def _paths(meaning: str) -> Any:
    return _flag(None, meaning, type=Path, nargs="+", metavar="PATH")


def _count(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


@dataclass(frozen=True)
class Recipe:
    out: Path | None = _flag(None, "default: data/ and the task's name", type=Path, metavar="DIR")
    task: str | None = _flag(
        None,
        "sudoku, maze, pairs, groups, arc or a plugin's "
        "(default: what the files hold, else sudoku)",
        metavar="NAME",
    )
    train: Path | Sequence[Path] | None = _paths(
        "a puzzle file, an HRM or TRM .npy folder, or a folder with a file for each split; "
        "ARC takes several"
    )
    test: Path | Sequence[Path] | None = _paths("test puzzles, which are never trained on")
    input_column: Sequence[str | int] | str | int | None = _flag(
        None,
        "the column or key that holds the input, by name or by number from 1; if it is repeated, "
        "the parts are joined (default: the column with a usual name, such as `input`)",
        action="append",
        metavar="NAME|N",
    )
    output_column: str | int | None = _flag(None, "likewise, for the output", metavar="NAME|N")
    generate: bool = _switch("make new puzzles; needs no network")
    size: int | None = _number(
        None,
        "side of a generated board: 4, 6 or 9 for Sudoku (default: 9), "
        "4 to 128 for a maze (default: 30); for ARC, of the canvas (default: 30)",
    )
    clues: int | None = _number(
        None,
        "clues of a generated Sudoku, or more where one solution needs them "
        "(default: 24 for 9x9, 14 for 6x6, 6 for 4x4)",
    )
    count: int | None = _flag(  # None, or "all", takes every puzzle of the source
        USUAL,
        "training puzzles to generate, or to draw from a larger source "
        "(default: 1000, but all in the files of a task that has no benchmark)",
        type=_count,
        metavar="N|all",
    )
    test_count: int | None = _number(
        None, "test puzzles to generate (default: 1000) or to draw (default: all)"
    )
    validation: int | None = _number(
        None,
        "puzzles to set aside for choosing the best model (default: the source's own validation "
        "split, else up to 1000 that --count leaves over; when generating, as many as the test "
        "puzzles, up to 1000)",
    )
    augment: int | None = _number(
        None,
        "distinct variants added to each training puzzle "
        "(default: 1000 for 9x9 Sudoku and ARC, 100 for 6x6, 10 for 4x4, 7 for a maze)",
    )
    reveal: int = _number(
        0,
        "give each Sudoku variant 0 to N more clues from its answer, so that some are easier "
        "(default: 0, as in the benchmark)",
    )
    seed: int = _number(0, "default: 0")
    skip_bad: bool = _switch("skip and count bad rows instead of stopping")
    keep_overlap: bool = _switch(
        "keep the training puzzles that equal a validation or test puzzle, also under a symmetry"
    )
    overwrite: bool = _switch("replace different shards that are already in --out")
    options: Mapping[str, Any] = field(default_factory=dict)  # the flag --option KEY=VALUE

    def __post_init__(self) -> None:
        if self.count == "all":
            object.__setattr__(self, "count", None)
        for each in fields(self):
            value, least = getattr(self, each.name), _MINIMUM.get(each.name)
            if least is None or value in (None, each.default):
                continue
            if not isinstance(value, Integral) or int(value) < least:
                flag = each.name.replace("_", "-")
                raise UserError(f"--{flag} must be a whole number of {least} or more, not {value}")

    def paths(self, split: str) -> list[Path]:
        """What --train or --test names."""
        given = getattr(self, split)
        return [] if given is None else [given] if isinstance(given, Path) else list(given)

    @property
    def columns(self) -> dict[str, Any]:
        """The columns that were chosen, as hints for a reader."""
        chosen = {"input_column": self.input_column, "output_column": self.output_column}
        return {key: value for key, value in chosen.items() if value is not None}

    @property
    def inputs(self) -> list[Path]:
        return [*self.paths("train"), *self.paths("test")]
