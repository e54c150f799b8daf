"""What a sweep measures of a finished model, on the test split."""

from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.evaluation.driver import score
from cmm_dist.evaluation.dynamics import measure_dynamics, singular_values_when_solved
from cmm_dist.evaluation.options import Options
from cmm_dist.evaluation.runtime import prepare
from cmm_dist.storage.model_folder import load_with_embeddings
from cmm_dist.tools.sweep.plan import Scoring

_HOLD = 16  # times the segments


def measure(model: Path, shards: Path, scoring: Scoring) -> dict[str, Any]:
    network, _, table = load_with_embeddings(model)
    recursion, segments, dynamics = prepare(network), scoring.segments, []
    options = Options(split="test", limit=scoring.limit, segments=segments)
    scorer = score(
        recursion, str(shards), options, table, keep=max(scoring.solved_states, scoring.dynamics)
    )
    test, puzzles = scorer.metrics(), scorer.sample()[0]
    if scoring.hold and "lost" in test:
        held = Options(
            split="test", limit=min(scoring.hold, int(test["puzzles"])), segments=_HOLD * segments
        )
        test["lost_held"] = score(recursion, str(shards), held).metrics()["lost"]
    if values := singular_values_when_solved(recursion, puzzles[: scoring.solved_states], segments):
        test["solved_singular_value"] = float(np.mean(values))
        test["worst_singular_value"] = max(values)
    if len(followed := puzzles[: scoring.dynamics]):
        dynamics = measure_dynamics(recursion, followed, segments)
    return {"test": test, "dynamics": dynamics}
