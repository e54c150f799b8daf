"""The choices of one evaluation, named as the flags of `cmm eval`. Imports no torch."""

from collections.abc import Mapping
from typing import Any, Literal

import pydantic

from cmm_dist.errors import UserError
from cmm_dist.settings.schema import Positive, Section
from cmm_dist.storage.card import explain


class Options(Section):
    split: Literal["train", "validation", "test"] | None = None
    limit: Positive | None = None
    skip_bad: bool = False
    segments: Positive | None = None
    restarts: Positive | None = None
    noise: float | None = None
    seed: int = 0
    early_stop: bool = False
    dynamics: bool = False
    dynamics_limit: Positive = 128
    device: str | None = None
    precision: str = "auto"
    compile: Literal["auto"] | bool = "auto"
    batch_size: Positive | None = None


def options_from(given: Mapping[str, Any]) -> Options:
    if unknown := given.keys() - Options.model_fields.keys():
        known = ", ".join(Options.model_fields)
        raise UserError(f"unknown option {min(unknown)}; the options are {known}")
    try:
        return Options(**given)
    except pydantic.ValidationError as error:
        raise UserError(f"bad option: {explain(error)}") from None
