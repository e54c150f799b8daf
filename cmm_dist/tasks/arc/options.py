"""The options that a model of ARC adds to `cmm solve` and `cmm eval`."""

import os
from typing import Annotated

from pydantic import BeforeValidator, Field

from cmm_dist.config.schema import Positive, Section


class VoteOptions(Section):
    variants: Positive | None = Field(
        default=None,
        title="N",
        description="For ARC, let this many variants of a task vote on its answer (default: all).",
    )


class ScoreOptions(VoteOptions):
    pool_votes: bool = Field(
        default=False,
        description="For ARC, add the votes of the run's earlier evaluations, as the official "
        "code does.",
    )
    submission: Annotated[str, BeforeValidator(os.fspath)] | None = Field(
        default=None,
        title="FILE",
        description="For ARC, write the two attempts at each task to this file, in Kaggle's "
        "format.",
    )
