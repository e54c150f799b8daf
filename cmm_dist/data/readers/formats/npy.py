"""NumPy's `.npy` and `.npz`. Pickled objects are never loaded."""

from pathlib import Path
from typing import IO

import numpy as np

from cmm_dist.data.readers.formats.limits import checked_zip, parsing, seekable
from cmm_dist.errors import UserError
from cmm_dist.text import Source, opened

MAGIC = b"\x93NUMPY"
_HARMLESS = 100_000_000


def load_npy(source: Source, name: str) -> np.ndarray:
    """A file is mapped, not read, and so may be of any size."""
    with opened(source, name) as stream, parsing(name, "NumPy array"):
        if not (isinstance(source, Path) and source.is_file()):
            return _read(seekable(stream, name), name)
        _refuse_objects(stream, name)
        return np.lib.format.open_memmap(source, mode="r")


def load_npz(source: Source, name: str) -> dict[str, np.ndarray]:
    with opened(source, name) as stream, parsing(name, ".npz file"):
        remedy = "save each array as a .npy file"
        archive, arrays = checked_zip(seekable(stream, name), name, _HARMLESS, remedy), {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    arrays[member.removesuffix(".npy")] = _read(file, f"{member} in {name}")
        return arrays


def _read(file: IO[bytes], name: str) -> np.ndarray:
    _refuse_objects(file, name)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _refuse_objects(file: IO[bytes], name: str) -> None:
    first = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    if header(file)[2].hasobject:
        raise UserError(
            f"{name} holds Python objects, and loading them could run code; save an array of "
            "integers or of strings, with rows of one length"
        )
