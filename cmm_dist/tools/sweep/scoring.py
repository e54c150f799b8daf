"""The score of a finished run's last weights, which is kept in the run's folder."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from statistics import fmean
from typing import Any

from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.data.shards.overlap import count_overlap
from cmm_dist.data.shards.remote import fetch_shards
from cmm_dist.errors import UserError
from cmm_dist.storage.card import read_folder
from cmm_dist.storage.run_folder import FORMAT_VERSION, RunFolder
from cmm_dist.tools.sweep.plan import Job, Scoring
from cmm_dist.utils.log import log
from cmm_dist.utils.outputs import OutputFile

_FILES = {"validation": "validation-score.json", "test": "score.json"}
_SCORE = OutputFile("cmm sweep", rb'\{.*"format_version": .*"scoring": ')
_HOLD = 16  # `score.hold` runs this many times the usual segments


def _key(run: RunFolder, scoring: Scoring) -> dict[str, Any]:
    """Everything that a score depends on."""
    card = read_folder(run.model)[0]
    return {
        **card.code_now(),  # only of the plugins that are loaded, since a table needs none
        "model": card.checksum,
        "defaults": {"cycles": card.model.h_cycles, **card.solve.model_dump(mode="json")},
        "data": run.facts()["data"]["checksum"],
        "scoring": scoring.model_dump(),
    }


def _migrated(stored: dict[str, Any], run: RunFolder, key: dict[str, Any]) -> dict[str, Any]:
    """Complete a score from before 0.3.0, when every score was of the test split."""
    scoring = Scoring(split="test", **stored["scoring"])
    for row in stored["dynamics"]:
        row["equilibrium"] = row.pop("residual")  # the name now means another quantity
    # Its model's defaults can only have changed if this release has written the run since.
    defaults = None if "eval_split" in run.facts() else key["defaults"]
    added = {"scoring": scoring.model_dump(), "segments": scoring.segments, "defaults": defaults}
    return stored | added


def stored_score(run: RunFolder, scoring: Scoring) -> dict[str, Any] | None:
    """What `measure` returned for these settings, or None if that is missing or stale."""
    with suppress(OSError, ValueError, KeyError, TypeError, UserError):
        stored, key = (
            json.loads((run.path / _FILES[scoring.split]).read_bytes()),
            _key(run, scoring),
        )
        if "split" not in stored["scoring"]:
            stored = _migrated(stored, run, key)
        if all(stored[name] == value for name, value in key.items()):
            return dict(stored)
    return None


def measure(folder: Path, shards: Path, scoring: Scoring) -> dict[str, Any]:
    """Return the scores under the split's name, and the `dynamics` with a row for each segment."""
    # These import torch, which a table of stored scores does not need.
    from cmm_dist.evaluation import dynamics
    from cmm_dist.evaluation.evaluate import evaluate
    from cmm_dist.evaluation.model import Model
    from cmm_dist.evaluation.options import EvalOptions

    model = Model.load(folder)
    segments = scoring.segments or model.segments

    def run(limit: int | None, segments: int, keep: int = 0, **more: Any) -> Any:
        options = EvalOptions(split=scoring.split, limit=limit, segments=segments, **more)
        return evaluate(model, str(shards), options, keep=keep)

    evaluation = run(scoring.limit, segments, keep=scoring.solved_states)
    scores, followed = evaluation.metrics(), []
    count = int(scores["puzzles"])
    if not model.task.few_shot:
        if scoring.hold:
            scores["lost_held"] = run(min(scoring.hold, count), _HOLD * segments).metrics()["lost"]
        puzzles = evaluation.sample()[0]
        exact = model.on(precision="fp32").recursion(puzzles.task)
        if values := dynamics.singular_values_when_solved(exact, puzzles, segments):
            scores |= {"solved_singular_value": fmean(values), "worst_singular_value": max(values)}
        if scoring.dynamics:
            rows = run(min(scoring.dynamics, count), segments, dynamics=True, dynamics_limit=count)
            followed = dynamics.means_by_segment(rows.dynamics, model.task)
    overlap = count_overlap(shards, scoring.split)
    return {scoring.split: scores, "segments": segments, "overlap": overlap, "dynamics": followed}


def score_run(run: RunFolder, shards: Path, scoring: Scoring) -> None:
    """Score the last weights. The best ones were chosen on the validation puzzles."""
    key, file = _key(run, scoring), _SCORE.check(run.path / _FILES[scoring.split])
    if read_manifest(shards).checksum != key["data"]:
        raise UserError(f"{shards} now holds other shards than {run.path} trained on")
    score = {"format_version": FORMAT_VERSION} | key | measure(run.model, shards, scoring)
    _SCORE.write(file, json.dumps(score) + "\n")


def score_finished_runs(jobs: Sequence[Job], scoring: Scoring) -> dict[str, str]:
    """Score the runs whose score is missing or stale. Returns each failure's cause, by folder."""
    failures = {}
    for job in jobs:
        finished = job.run.is_run() and job.run.facts()["status"] == "finished"
        if finished and not stored_score(job.run, scoring):
            log.info(f"scoring {job.member} on the {scoring.split} split")
            try:
                score_run(job.run, fetch_shards(job.config.data.path, [scoring.split]), scoring)
            except UserError as error:
                failures[job.member.folder] = str(error)
                log.warning(f"{job.member} cannot be scored: {error}")
    return failures
