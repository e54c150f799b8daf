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

    seed: Count = Field(default=0, title="N", description="seed of the noise (default: 0)")
    skip_bad: bool = Field(default=False, description="skip and count bad rows instead of stopping")
    input_column: Annotated[list[str | int], BeforeValidator(_as_list)] | None = Field(
        default=None,
        title="NAME|N",
        description="the column or field that holds the input, by name or by number from 1; "
        "repeat it to join several",
    )
    output_column: str | int | None = Field(
        default=None, title="NAME|N", description="the column or field that holds the output"
    )
    option: Annotated[dict[str, Any], BeforeValidator(dict)] | None = Field(
        default=None,
        title="KEY=VALUE",
        description="a hint for the file's reader, such as colours=3",
    )
    device: str | None = Field(
        default=None, title="cpu|cuda[:N]", description="default: a GPU if there is one"
    )
    precision: Literal["auto", "fp32", "fp16", "bf16"] = Field(
        default="auto",
        title="auto|fp32|fp16|bf16",
        description="auto is the fastest that the device has",
    )
    compile: Literal["auto"] | bool = Field(
        default="auto", title="auto|true|false", description="auto compiles when the work repays it"
    )
    batch_size: Positive | None = Field(
        default=None, title="N", description="default: what is fast on the device"
    )

    @property
    def hints(self) -> dict[str, Any]:
        """What the file's reader is told."""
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
        description="segments in one run (default: the model's own, or else 16)",
    )
    restarts: Positive | None = Field(
        default=None,
        title="K",
        description="the most runs for one puzzle; all but the first are noisy (default: the "
        "model's own in `cmm solve`, and 1 in `cmm eval`)",
    )
    noise: float | None = Field(
        default=None,
        title="SIGMA",
        description="noise of the restarts, or of the only run (default for restarts: the model's "
        "own, or else its training noise, or else 0.1)",
    )


class DataOptions(RunOptions):
    split: Literal["train", "validation", "test"] | None = Field(
        default=None,
        title="train|validation|test",
        description="the split of a folder (default: test)",
    )
    limit: Positive | None = Field(
        default=None, title="N", description="score only the first N puzzles"
    )


class EvalOptions(DataOptions, SolveOptions):
    command = "eval"

    early_stop: bool = Field(
        default=False,
        description="drop a puzzle once the halting rule and the checker have both picked an "
        "answer; this is faster, but gives no score at a fixed number of segments",
    )
    rows: FileName | None = Field(
        default=None,
        title="FILE",
        description="also write a row for each puzzle, as .csv or .jsonl",
    )
    dynamics: bool = Field(
        default=False,
        description="also measure how the state settles; the precision defaults to fp32",
    )
    dynamics_limit: Positive | None = Field(
        default=None,
        title="N",
        description="puzzles that --dynamics follows (default: 128, or all with --rows)",
    )
    singular_values: Count = Field(
        default=4,
        title="N",
        description="puzzles for which --dynamics measures the largest singular value, which costs "
        "about 40 segments each time (default: 4)",
    )


class ScalingOptions(DataOptions):
    command = "scaling"

    segments: Positives = Field(
        default=(1, 2, 4, 8, 16),
        title="N,...",
        description="segments in one run (default: 1,2,4,8,16)",
    )
    restarts: Positives = Field(
        default=(1,), title="K,...", description="the most runs for one puzzle (default: 1)"
    )
    noise: Amounts | None = Field(
        default=None,
        title="SIGMA,...",
        description="noise of the restarts, or of the only run (default: as in `cmm eval`)",
    )
    cycles: Positives | None = Field(
        default=None, title="N,...", description="cycles in one segment (default: the model's own)"
    )


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _validated(options: Any, given: dict[str, Any]) -> Any:
    try:
        return options.model_validate(given)
    except pydantic.ValidationError as error:
        raise UserError(f"bad option: {explain(error)}") from None
