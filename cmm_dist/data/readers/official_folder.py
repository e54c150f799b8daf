"""Which task a data folder of the official HRM or TRM builders holds."""

from contextlib import suppress
from pathlib import Path

from cmm_dist.data.readers import pairs
from cmm_dist.data.readers.arrays import is_array_folder
from cmm_dist.data.readers.sources import open_puzzles
from cmm_dist.errors import UserError
from cmm_dist.tasks import Task


def task_of_folder(folder: Path, name: str | None = None) -> Task:
    """The task that is named, else one whose rules the first rows obey, else pairs."""
    splits = [f for f in (folder, folder / "train", folder / "test") if is_array_folder(f)]
    if not splits:
        raise UserError(
            f"{folder} is no data folder of HRM or TRM: it has no train/all__inputs.npy"
        )
    as_pairs = pairs.of_official_folders(splits)
    if name:
        return as_pairs if pairs.wants_pairs(name) else _checked(splits[0], name)
    with suppress(UserError):
        if (task := _checked(splits[0], None)).vocab_size == as_pairs.vocab_size:
            return task
    return as_pairs


def _checked(folder: Path, name: str | None) -> Task:
    return next(iter(open_puzzles(folder, labelled=False, limit=64, task=name))).task
