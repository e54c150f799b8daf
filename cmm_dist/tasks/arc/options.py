"""The options that a model of ARC adds to `cmm solve` and `cmm eval`."""

import os
from typing import Annotated

from pydantic import BeforeValidator, Field

from cmm_dist.config.schema import Positive, Section


class VoteOptions(Section):
    variants: Positive | None = Field(
        default=None, title="N", description="ARC: how many variants of a task vote (default: all)"
    )


class ScoreOptions(VoteOptions):
    pool_votes: bool = Field(
        default=False,
        description="ARC: add the votes of the run's earlier evaluations, like the official code",
    )
    submission: Annotated[str, BeforeValidator(os.fspath)] | None = Field(
        default=None, title="FILE", description="ARC: write the two attempts, as Kaggle takes them"
    )
