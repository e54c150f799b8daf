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
"""The default of --count, which means all of a user's own data, and otherwise DEFAULT_COUNT."""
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
    out: Path | None = _flag(
        None, "Write the shards to this folder (default: data/TASK).", type=Path, metavar="DIR"
    )
    task: str | None = _flag(
        None,
        "Build shards for this task: sudoku, maze, pairs, groups, arc or a plugin's (default: "
        "the task that the files hold, or else sudoku).",
        metavar="NAME",
    )
    train: Path | Sequence[Path] | None = _paths(
        "Take the training puzzles from this puzzle file, HRM or TRM .npy folder, or folder with "
        "a file for each split. ARC accepts several paths."
    )
    test: Path | Sequence[Path] | None = _paths(
        "Take the test puzzles from here. They are never trained on."
    )
    input_column: Sequence[str | int] | str | int | None = _flag(
        None,
        "Read the puzzles from this column or key, given by name or by number from 1. Repeat the "
        "flag to join several columns (default: the column with a usual name, such as `input`).",
        action="append",
        metavar="NAME|N",
    )
    output_column: str | int | None = _flag(
        None, "Read the answers from this column or key.", metavar="NAME|N"
    )
    generate: bool = _switch("Generate new puzzles, which needs no network.")
    size: int | None = _number(
        None,
        "Generate boards with this side: 4, 6 or 9 for Sudoku (default: 9), and 4 to 128 for a "
        "maze (default: 30). For ARC it is the side of the canvas (default: 30).",
    )
    clues: int | None = _number(
        None,
        "Give each generated Sudoku this many clues, or more if a unique solution needs them "
        "(default: 24 for 9x9, 14 for 6x6, 6 for 4x4).",
    )
    count: int | None = _flag(  # None, or "all", takes every puzzle of the source
        USUAL,
        "Generate this many training puzzles, or draw them from a larger source (default: 1000, "
        "but all the puzzles in the files if the task has no benchmark).",
        type=_count,
        metavar="N|all",
    )
    test_count: int | None = _number(
        None,
        "Generate this many test puzzles (default: 1000), or draw them from the source (default: "
        "all).",
    )
    validation: int | None = _number(
        None,
        "Set this many puzzles aside for choosing the best model (default: the source's own "
        "validation split, or else up to 1000 that --count leaves over; when generating, as many "
        "as the test puzzles, up to 1000).",
    )
    augment: int | None = _number(
        None,
        "Add this many distinct variants of each training puzzle (default: 1000 for 9x9 Sudoku "
        "and ARC, 100 for 6x6, 10 for 4x4, 7 for a maze).",
    )
    reveal: int = _number(
        0,
        "Give each Sudoku variant 0 to N more clues from its answer, so that some are easier "
        "(default: 0, as in the benchmark).",
    )
    seed: int = _number(0, "Draw, generate and augment the puzzles with this seed (default: 0).")
    skip_bad: bool = _switch("Skip and count bad rows instead of stopping at the first one.")
    keep_overlap: bool = _switch(
        "Keep the training puzzles that equal a validation or test puzzle, or a symmetry of one. "
        "By default they are left out."
    )
    overwrite: bool = _switch("Replace any different shards that are already in the output folder.")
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
