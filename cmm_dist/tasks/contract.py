"""Check that a task's methods return what the package expects, since a plugin may have bugs."""

from typing import Any

import numpy as np

from cmm_dist.errors import UserError
from cmm_dist.tasks.base import Task

SAMPLE = 7  # puzzles; no board has so many cells, so the two axes cannot be mixed up
_TAKEN = {  # the built-in scores, and the other keys of reports and of a model's notes
    *("exact", "cell", "blank_cell", "valid", "halting", "lost", "eased", "puzzles", "protocol"),
    *("intervals", "scores", "headline", "segments", "seconds", "step", "source", "size", "task"),
}


def check_contract(task: Task, questions: np.ndarray, labels: np.ndarray) -> None:
    """Try the checker and the metrics on a few puzzles, [n, S], before any long work."""
    _check_names(task)
    check_size(task)
    rows = np.arange(SAMPLE) % len(questions)
    questions, labels = questions[rows], labels[rows]
    for answers in (labels, questions):
        if task.has("check"):
            _one_a_puzzle(task, "check", task.check(questions, answers))
        for name in task.metrics:
            _one_a_puzzle(task, name, getattr(task, name)(questions, labels, answers))


def _check_names(task: Task) -> None:
    if isinstance(task.metrics, str) or isinstance(task.ranked_by, str):
        raise UserError(f"`metrics` and `ranked_by` of the task {task.name} must be lists of names")
    for name in task.metrics:
        if name in (*_TAKEN, task.valid_name):
            raise UserError(
                f"the metric `{name}` of {task.name} has a built-in's name, which the report "
                "already uses; rename it"
            )
        if not callable(getattr(task, name, None)):
            raise UserError(
                f"`metrics` of {task.name} names `{name}`, which is not a method of that task"
            )
    known = ["exact", "cell", "halting", *["blank_cell"] * task.has_clues, *task.metrics]
    known += dict.fromkeys(["valid", task.valid_name] * task.has("check"))
    if not task.scorer and (unknown := [name for name in task.ranked_by if name not in known]):
        raise UserError(
            f"`ranked_by` of {task.name} names `{unknown[0]}`, and its scores are "
            + ", ".join(known)
        )


def check_size(task: Task) -> None:
    for member in ("check", "solve"):
        owner = next(kind for kind in type(task).__mro__ if member in vars(kind))
        if owner is not Task and issubclass(owner, Task) and task.size not in owner.sizes:
            raise UserError(
                f"{task.name} has side {task.size}, and inherits a `{member}` that "
                f"{owner.__name__} wrote for other sides; give it a `{member}` of its own"
            )


def _one_a_puzzle(task: Task, member: str, given: Any, count: int = SAMPLE) -> np.ndarray:
    values = np.asarray(given)
    rule = "True or False" if member == "check" else "a number from 0 to 1"
    rule = f"`{member}` of {task.name} must give {rule} for each puzzle"
    if values.shape != (count,) or values.dtype.kind not in "biuf":
        raise UserError(
            f"{rule}; for {count} puzzles it gives {values.dtype} of shape {list(values.shape)}"
        )
    good = np.isin(values, (0, 1)) if member == "check" else (values >= 0) & (values <= 1)
    if not good.all():
        raise UserError(f"{rule}, and it gives {values[~good][0]}")
    return values


def checked_pairs(
    task: Task, maker: str, made: Any, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The questions and labels that the member `maker` gave, as tokens [*shape, S] each."""
    boards = [np.asarray(part) for part in made]
    rule, full = f"`{maker}` of {task.name} must give boards", (*map(int, shape), task.seq_len)
    if len(boards) != 2 or any(b.shape[:1] != full[:1] or b.size != np.prod(full) for b in boards):
        shapes = " and ".join(str(list(part.shape)) for part in boards[:3])
        raise UserError(f"{rule} of shape {list(full)}, as questions and labels, not {shapes}")
    ranges = (int(bool(task.symbols)), task.question_tokens), (0, task.vocab_size)  # 0: not scored
    for part, (least, beyond) in zip(boards, ranges, strict=True):
        if part.dtype.kind not in "iu" or part.min() < least or part.max() >= beyond:
            raise UserError(
                f"{rule} of integer tokens from 1 to {task.vocab_size - 1}, the symbol k being "
                f"token k + 1; these are {part.dtype} from {part.min()} to {part.max()}"
            )
    questions, labels = (b.reshape(-1, task.seq_len).astype(task.token_type) for b in boards)
    require_accepted(task, f"its `{maker}` made", questions, labels)
    return questions.reshape(full), labels.reshape(full)


def check_stored(task: Task, where: str, questions: np.ndarray, labels: np.ndarray) -> None:
    """Check stored puzzles, which an earlier version of the task's code may have made."""
    if questions.max() >= task.question_tokens or labels.max() >= task.vocab_size:
        raise UserError(f"{where} holds tokens beyond those of {task}; build the shards again")
    require_accepted(task, f"{where} holds", questions, labels)


def require_accepted(task: Task, origin: str, questions: np.ndarray, labels: np.ndarray) -> None:
    labelled = labels.any(1) | task.needs_labels
    if not (task.has("check") and labelled.any()):
        return
    questions, labels = questions[labelled], labels[labelled]
    if not (
        right := _one_a_puzzle(task, "check", task.check(questions, labels), len(labels))
    ).all():
        raise UserError(
            f"the checker of {task.name} refuses labels that {origin}: {(right == 0).sum():,} of "
            f"{len(labels):,}, such as that of {task.to_text(questions[right.argmin()])[:100]!r}; "
            "make the two agree"
        )
