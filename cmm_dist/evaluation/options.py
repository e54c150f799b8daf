"""The choices of one evaluation, named as the flags of `cmm eval`. Imports no torch."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import pydantic

from cmm_dist.config.schema import Positive, Section
from cmm_dist.errors import UserError
from cmm_dist.storage.card import explain

_FOR_ARC_ALONE = ("variants", "pool_votes", "submission")
_NOT_FOR_ARC = ("restarts", "noise", "early_stop", "dynamics")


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
    variants: Positive | None = None
    pool_votes: bool = False
    submission: Annotated[str, pydantic.BeforeValidator(os.fspath)] | None = None
    rows: Annotated[str, pydantic.BeforeValidator(os.fspath)] | None = None

    def require_fit(self, few_shot: bool) -> None:
        """Refuse what a model of that kind would ignore."""
        idle = _NOT_FOR_ARC if few_shot else _FOR_ARC_ALONE
        for name in idle:
            if getattr(self, name) != Options.model_fields[name].default:
                why = "a model of ARC votes instead" if few_shot else "it is for models of ARC"
                raise UserError(f"leave out --{name.replace('_', '-')}: {why}")


def options_from(given: Mapping[str, Any]) -> Options:
    if unknown := given.keys() - Options.model_fields.keys():
        known = ", ".join(Options.model_fields)
        raise UserError(f"unknown option {min(unknown)}; the options are {known}")
    try:
        return Options(**given)
    except pydantic.ValidationError as error:
        raise UserError(f"bad option: {explain(error)}") from None
