"""Puzzle embeddings on disk: one file beside the weights, with the rows that are not zero."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from cmm_dist.data.catalogue import Catalogue
from cmm_dist.errors import UserError, explained
from cmm_dist.utils.files import sha256_of, sync_folder

_FILES = "embeddings-*.npz"


@dataclass(frozen=True, eq=False)
class Embeddings:
    catalogue: Catalogue
    ids: np.ndarray  # int64 [n], ascending
    vectors: np.ndarray  # float32 [n, width]

    def of(self, ids: np.ndarray) -> np.ndarray:
        """Return the vectors of these identifiers, [len(ids), width]. Unknown ones get zeros."""
        found = np.zeros((len(ids), self.vectors.shape[1]), np.float32)
        places = self.ids.searchsorted(ids)
        held = np.flatnonzero(places < len(self.ids))
        held = held[self.ids[places[held]] == ids[held]]
        found[held] = self.vectors[places[held]]
        return found


def file_name(checksum: str) -> str:
    """Name the file by its content, so that a new one never replaces one that is being read."""
    return _FILES.replace("*", checksum[:16])


def write_embeddings(folder: Path, embeddings: Embeddings) -> str:
    """Returns the file's checksum. NumPy writes in pieces, and makes no second copy in memory."""
    partial = folder / ".embeddings.partial"
    arrays: dict[str, Any] = embeddings.catalogue.arrays()
    try:
        with partial.open("wb") as file:
            np.savez(file, ids=embeddings.ids, vectors=embeddings.vectors, **arrays)
            file.flush()
            os.fsync(file.fileno())
        checksum = sha256_of(partial)
        partial.replace(folder / file_name(checksum))
        sync_folder(folder)
    finally:
        partial.unlink(missing_ok=True)
    return checksum


def share_embeddings(source: Path, folder: Path, checksum: str) -> None:
    """Put the file that is in `source` into `folder` too: as a hard link, where there are any."""
    name = file_name(checksum)
    try:
        (folder / name).hardlink_to(source / name)
    except OSError:
        with (source / name).open("rb") as old, (folder / name).open("wb") as new:
            shutil.copyfileobj(old, new)
            new.flush()
            os.fsync(new.fileno())


def remove_embeddings(folder: Path, but: str) -> None:
    for file in set(folder.glob(_FILES)) - {folder / file_name(but)}:
        file.unlink()


def verify_embeddings(folder: Path, checksum: str) -> None:
    path = folder / file_name(checksum)
    with explained(f"cannot read the puzzle embeddings in {path}", ". Copy the whole folder"):
        if sha256_of(path) != checksum:
            raise UserError(f"{path} is damaged: it fails its checksum. Copy it again")


def read_embeddings(folder: Path, checksum: str) -> Embeddings:
    verify_embeddings(folder, checksum)
    try:
        with np.load(folder / file_name(checksum)) as arrays:
            return Embeddings(Catalogue.from_arrays(arrays), arrays["ids"], arrays["vectors"])
    except (OSError, ValueError, KeyError, BadZipFile) as error:
        raise UserError(f"cannot read {folder / file_name(checksum)}: {error}") from None
