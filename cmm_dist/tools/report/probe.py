"""Running a subject's model on a few puzzles, for its boards and its dynamics. Imports torch."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmm_dist.config.shapes import calls_per_segment
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.shards.manifest import is_shard_folder, read_manifest
from cmm_dist.data.shards.overlap import count_overlap, overlap_note
from cmm_dist.data.shards.remote import fetch_shards, is_url, shard_folder
from cmm_dist.errors import TransientError, UserError
from cmm_dist.evaluation.dynamics import RESTING, means_by_segment
from cmm_dist.evaluation.evaluate import evaluate
from cmm_dist.evaluation.model import Model
from cmm_dist.evaluation.options import EvalOptions
from cmm_dist.evaluation.runtime import state_size
from cmm_dist.evaluation.scorer import scorer_class
from cmm_dist.tools.report import drawing
from cmm_dist.tools.report.charts import Chart, residual_chart
from cmm_dist.tools.report.subjects import Subject

# How many numbers the block calls may output for one run. That takes a CPU core a few seconds.
_BUDGET = 1.7e7
_BUDGET_OF_A_MODEL = 16 * _BUDGET  # a report on a model has little else to show
_SPLITS = ("validation", "test")
_FEWEST_PUZZLES, _MOST_PUZZLES, _FEWEST_SEGMENTS = 2, 64, 4
_SINGULAR_VALUE_COST = 40  # in segments
_BOARDS = 3  # solved ones, and as many failed ones


class Effort(NamedTuple):
    puzzles: int
    segments: int  # of the dynamics
    singular_values: int  # puzzles whose largest singular value is measured


class Probe(NamedTuple):
    gallery: dict[str, Any]  # a `text`, and `boards` that each have `draw`, `solved` and `caption`
    residuals: list[Chart]
    left_out: list[str]


def affordable(work: int, segments: int, puzzles: int | None, budget: float = _BUDGET) -> Effort:
    """`work` is that of one segment of one puzzle. Given `puzzles`, nothing is left out."""
    if puzzles:
        return Effort(puzzles, segments, min(puzzles, 4))
    segment_budget = int(budget // work)
    puzzles = min(_MOST_PUZZLES, max(_FEWEST_PUZZLES, segment_budget // segments))
    followed = min(segments, max(_FEWEST_SEGMENTS, segment_budget // puzzles))
    return Effort(puzzles, followed, int(_SINGULAR_VALUE_COST * segments <= segment_budget))


def _locate_data(subject: Subject, data: str | None) -> tuple[Path | None, str | None]:
    """The puzzles' path, and the split if they are shards. A run must get its own shards."""
    run = subject.runs[0] if subject.runs else None
    if not (name := data or (run and run.config.data.path)):
        return None, None
    try:
        path = fetch_shards(name, _SPLITS) if is_url(name) else shard_folder(name)
    except TransientError as error:
        raise UserError(str(error)) from None
    if not run and not is_shard_folder(path):
        return path, None
    if not path.is_dir():
        raise UserError(f"the shards are not at {path}; name their folder with --data")
    manifest = read_manifest(path)
    if run and manifest.checksum != run.facts["data"]["checksum"]:
        raise UserError(f"{path} holds other shards than the run trained on")
    if not (split := next(filter(manifest.count, _SPLITS), None)):
        raise UserError(f"{path} holds neither validation nor test puzzles")
    return path, split


def _boards(puzzles: Puzzles, answers: np.ndarray) -> list[dict[str, Any]]:
    solved, boards = puzzles.right(answers), []
    for index in [*np.flatnonzero(solved)[:_BOARDS], *np.flatnonzero(~solved)[:_BOARDS]]:
        # A puzzle may have many right answers, and its label is only one of them.
        wrong = puzzles[index].wrong_cells(answers[index]) & ~solved[index]
        draw = partial(drawing.board_figure, puzzles[index], answers[index], wrong)
        caption = "solved" if solved[index] else f"failed: {wrong.sum()} wrong"
        boards.append({"draw": draw, "solved": solved[index], "caption": caption})
    return boards


def probe(subject: Subject, count: int | None, data: str | None) -> Probe:
    """Also sets the subject's dynamics, unless a sweep has measured them."""
    path, split = _locate_data(subject, data)
    model = Model.load(subject.model, "cpu", "fp32")  # a run in progress needs all of its GPU
    task, segments = model.task, model.segments
    if not path and (task.few_shot or not task.has("generate")):
        raise UserError(f"{task} cannot be generated; name some puzzles with --data")
    work = calls_per_segment(model.config) * model.config.layers * state_size(model.recursion())
    budget = _BUDGET if subject.runs else _BUDGET_OF_A_MODEL
    about = f"seed {subject.seed}, " if subject.runs[1:] else ""
    about += f"step {model.notes['step']:,}: " if model.notes.get("step") else ""
    overlap = count_overlap(path, split) if path and split else 0
    caveat = f"; {overlap_note(overlap, str(split))}" if overlap else ""
    if own_gallery := scorer_class(type(task)).gallery:
        gallery = own_gallery(model, path, split or "test", count, int(budget // work), segments)
        return Probe(gallery | {"text": about + gallery["text"] + caveat, "wide": True}, [], [])

    effort = affordable(work, segments, count, budget)
    source = path or [Puzzles(task, *task.generate(effort.puzzles, np.random.default_rng(0)))]

    def run(**more: Any) -> Any:
        options = EvalOptions.of(split=split, limit=effort.puzzles, compile=False, **more)
        return evaluate(model, source, options, keep=effort.puzzles)

    followed = run(
        segments=effort.segments,
        dynamics=True,
        dynamics_limit=effort.puzzles,
        singular_values=0 if subject.dynamics else effort.singular_values,
    )
    is_whole = effort.segments == segments
    puzzles, answers = (followed if is_whole else run(segments=segments)).sample()
    left_out = [] if is_whole else [f"the dynamics after segment {effort.segments}"]
    origin = f"puzzles of {path.name}" if path and not split else f"{split or 'generated'} puzzles"
    if not subject.dynamics:
        subject.dynamics = {subject.seed: means_by_segment(followed.dynamics, puzzles.task)}
        subject.dynamics_source = f"{len(puzzles)} {origin}"
        left_out += ["the largest singular value"] * (not effort.singular_values)
    solved = puzzles.right(answers).sum()
    text = f"{about}{solved} of {len(puzzles)} {origin} solved in {segments} segments{caveat}"
    gallery = {"text": text, "boards": _boards(puzzles, answers), "wide": False}
    rows = followed.dynamics
    chart = residual_chart(subject.name, origin, rows["residual"], rows["right"][:, -1], RESTING)
    return Probe(gallery, [chart], left_out)
