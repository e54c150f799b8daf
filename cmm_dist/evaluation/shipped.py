"""Which of the shipped models solves some puzzles."""

from pathlib import Path

from cmm_dist.errors import UserError
from cmm_dist.storage.card import SHIPPED
from cmm_dist.storage.model_folder import load_network
from cmm_dist.tasks import Task

_BEST = ("sudoku-lean", "maze-neighbours", "groups")  # the best model of each task


def shipped_model_for(task: Task) -> Path:
    """Return the model's path and not its name, which a folder of the user's may share."""
    known = []
    for name in _BEST:
        network = load_network(SHIPPED / name)
        if network.takes in (task, task.name):
            return SHIPPED / name
        solves = network.task if network.takes == network.task else f"any {network.task.title}"
        known.append(f"{name} solves {solves}")
    raise UserError(
        f"these puzzles are {task}, and no shipped model solves those ({', '.join(known)}). "
        "Train a model with `cmm train`, and give it with --model"
    )
