"""The options of `cmm eval`, `cmm solve` and `cmm scaling`. Imports no torch.

Each option is declared here once. It becomes a flag of the command, with `title` as its metavar
and `description` as its help, and a keyword of the Python function. A task can add options of its
own through `Task.scorer_options`.
"""

import os
from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field

from cmm_dist.config.schema import Amount, Count, OpenSection, Positive, Section
from cmm_dist.errors import UserError
from cmm_dist.storage.card import explain
from cmm_dist.tasks import Task, kinds

FileName = Annotated[str, BeforeValidator(os.fspath)]


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int) else value


def _split_at_commas(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else value


Positives = Annotated[tuple[Positive, ...], BeforeValidator(_split_at_commas), Field(min_length=1)]
Amounts = Annotated[tuple[Amount, ...], BeforeValidator(_split_at_commas), Field(min_length=1)]


class RunOptions(OpenSection):
    """Where and how the network runs. A task's own options are kept as extra fields."""

    command: ClassVar[str]

    seed: Count = Field(
        default=0, title="N", description="Draw the noise with this seed (default: 0)."
    )
    skip_bad: bool = Field(
        default=False, description="Skip and count bad rows instead of stopping at the first one."
    )
    input_column: Annotated[list[str | int], BeforeValidator(_as_list)] | None = Field(
        default=None,
        title="NAME|N",
        description="Read the puzzles from this column or key, given by name or by number from "
        "1. Repeat the flag to join several columns.",
    )
    output_column: str | int | None = Field(
        default=None, title="NAME|N", description="Read the answers from this column or key."
    )
    option: Annotated[dict[str, Any], BeforeValidator(dict)] | None = Field(
        default=None,
        title="KEY=VALUE",
        description="Give the file's reader a hint, such as `colours=3` for a graph. The flag "
        "can be repeated.",
    )
    device: str | None = Field(
        default=None,
        title="cpu|cuda[:N]",
        description="Compute on this device (default: a GPU if there is one).",
    )
    precision: Literal["auto", "fp32", "fp16", "bf16"] = Field(
        default="auto",
        title="auto|fp32|fp16|bf16",
        description="Compute in this precision (default: auto, the fastest one that the device "
        "has).",
    )
    compile: Literal["auto"] | bool = Field(
        default="auto",
        title="auto|true|false",
        description="Choose whether to use torch.compile (default: auto, which compiles if there "
        "is enough work to repay it).",
    )
    batch_size: Positive | None = Field(
        default=None,
        title="N",
        description="Compute this many puzzles at once (default: a size that is fast on the "
        "device).",
    )

    @property
    def hints(self) -> dict[str, Any]:
        """The chosen columns and the other hints for the file's reader."""
        columns = self.model_dump(include={"input_column", "output_column"}, exclude_none=True)
        return columns | (self.option or {})

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Validate the options that a user gave. Raises UserError for an unknown or bad one."""
        known = [name for options in cls.with_those_of_tasks() for name in options.model_fields]
        if unknown := given.keys() - known:
            raise UserError(f"unknown option {min(unknown)}; the options are {', '.join(known)}")
        return _validated(cls, given)

    @classmethod
    def with_those_of_tasks(cls) -> list[type[pydantic.BaseModel]]:
        own = (kind.scorer_options.get(cls.command) for kind in kinds().values())
        return [cls, *dict.fromkeys(filter(None, own))]

    def for_task(self, task: Task) -> Any:
        """The task's own options. Raises UserError if one of another task was given."""
        options: Any = task.scorer_options.get(self.command, Section)
        given = {name: value for name, value in (self.model_extra or {}).items() if value}
        if foreign := given.keys() - options.model_fields:
            raise UserError(
                f"leave out {flag(min(foreign))}: a model of {task.title} has no use for it"
            )
        own = {k: v for k, v in (self.model_extra or {}).items() if k in options.model_fields}
        return _validated(options, own)


class SolveOptions(RunOptions):
    command = "solve"

    segments: Positive | None = Field(
        default=None,
        title="N",
        description="Run this many segments in each restart (default: the model's own number, or "
        "else 16).",
    )
    restarts: Positive | None = Field(
        default=None,
        title="K",
        description="Try each puzzle up to this many times, with noise in every try but the "
        "first (default: the model's own number in `cmm solve`, and 1 in `cmm eval`).",
    )
    noise: float | None = Field(
        default=None,
        title="SIGMA",
        description="Add noise with this standard deviation to every restart but the first, or "
        "to the only one (default with several restarts: the model's own value, or else its "
        "training noise, or else 0.1).",
    )


class DataOptions(RunOptions):
    split: Literal["train", "validation", "test"] | None = Field(
        default=None,
        title="train|validation|test",
        description="Use this split of a folder (default: test).",
    )
    limit: Positive | None = Field(
        default=None, title="N", description="Score only the first N puzzles."
    )


class EvalOptions(DataOptions, SolveOptions):
    command = "eval"

    early_stop: bool = Field(
        default=False,
        description="Stop working on a puzzle once the halting rule and the checker have both "
        "picked an answer. This is faster, but gives no score at a fixed number of segments.",
    )
    rows: FileName | None = Field(
        default=None,
        title="FILE",
        description="Also write a row for each puzzle to this .csv or .jsonl file.",
    )
    dynamics: bool = Field(
        default=False,
        description="Also measure how the state converges. The precision then defaults to fp32.",
    )
    dynamics_limit: Positive | None = Field(
        default=None,
        title="N",
        description="Measure the dynamics of this many puzzles (default: 128, or all of them "
        "with --rows).",
    )
    singular_values: Count = Field(
        default=4,
        title="N",
        description="With --dynamics, measure the Jacobian's largest singular value for this "
        "many puzzles. Each measurement costs about 40 segments (default: 4).",
    )


class ScalingOptions(DataOptions):
    command = "scaling"

    segments: Positives = Field(
        default=(1, 2, 4, 8, 16),
        title="N,...",
        description="Measure each of these numbers of segments (default: 1,2,4,8,16).",
    )
    restarts: Positives = Field(
        default=(1,),
        title="K,...",
        description="Measure each of these numbers of restarts (default: 1).",
    )
    noise: Amounts | None = Field(
        default=None,
        title="SIGMA,...",
        description="Measure each of these standard deviations of the noise (default: as in `cmm "
        "eval`).",
    )
    cycles: Positives | None = Field(
        default=None,
        title="N,...",
        description="Measure each of these numbers of cycles in a segment (default: the model's "
        "own number).",
    )


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _validated(options: Any, given: dict[str, Any]) -> Any:
    try:
        return options.model_validate(given)
    except pydantic.ValidationError as error:
        raise UserError(f"bad option: {explain(error)}") from None
