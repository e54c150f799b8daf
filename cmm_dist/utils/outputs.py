"""The one rule for every file or folder that a command writes at a path that the user names.

An output never replaces one of the command's inputs, and it replaces an existing file only if the
same kind of command wrote that file. Each kind of file is recognised by its content, so the rule
needs no record elsewhere and still holds after a file is copied or moved.
"""

import io
import mmap
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from cmm_dist.errors import UserError, explained
from cmm_dist.utils.files import write_atomically

Inputs = Iterable[object]
"""What a command reads. Anything that is not an existing path, such as `-` or None, is ignored."""


class OutputFile:
    """One kind of output file.

    `command` names its writer in messages, such as `cmm eval --rows`. `signature` is a regular
    expression that matches such a file from its first byte, and matches no other program's files.
    If `suffixes` are given, the file's name must end in one of them.
    """

    def __init__(self, command: str, signature: bytes, suffixes: tuple[str, ...] = ()) -> None:
        self.command, self.suffixes = command, suffixes
        self._signature = re.compile(signature, re.DOTALL)

    def wrote(self, path: Path) -> bool:
        """Whether the file at `path` is of this kind."""
        with explained(f"cannot read {path}"):
            if not path.is_file() or not path.stat().st_size:
                return False
            with (
                path.open("rb") as file,
                mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
            ):
                return self._signature.match(content) is not None

    def check(self, path: str | Path, inputs: Inputs = ()) -> Path:
        """Return `path` with `~` expanded, or raise UserError if it may not be written.

        Call this before the work starts, so that a slip in a name costs no time.
        """
        path = Path(path).expanduser()
        refuse_inputs(path, inputs)
        if path.is_dir() or not path.parent.is_dir():
            problem = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise UserError(f"cannot write {path}: {problem}")
        if self.suffixes and not path.name.lower().endswith(self.suffixes):
            raise UserError(f"cannot write {path}: its name must end in {', '.join(self.suffixes)}")
        is_empty = path.is_file() and not path.stat().st_size
        if path.exists() and not is_empty and not self.wrote(path):
            raise _not_ours(path, self.command)
        return path

    def write(self, path: str | Path, content: bytes | str, remedy: str = "") -> Path:
        """Check `path` and write it atomically. `remedy` ends the message if the disk fails."""
        path = self.check(path)
        with explained(f"cannot write {path}", remedy):
            write_atomically(path, content)
        return path


class OutputFigure(OutputFile):
    """A Matplotlib figure. The command is stored in the file's metadata, as its creator."""

    def __init__(self, command: str, suffixes: tuple[str, ...] = (".png", ".svg", ".pdf")) -> None:
        # Each form starts with Matplotlib's own header. A paper that includes the figure, or a
        # copy that was saved from a drawing program, keeps the creator but has another header.
        forms = (
            rb"\x89PNG.{,100}Software\x00%b",
            rb'<\?xml version="1.0" encoding="utf-8" standalone="no"\?>.{,2000}<dc:title>%b<',
            rb"%%PDF-1.4\n%%\xac\xdc \xab\xba\n.*/Creator\s\(%b\)",
        )
        creator = re.escape(command).encode()
        super().__init__(command, b"|".join(form % creator for form in forms), suffixes)

    def save(self, path: str | Path, figure: Any, **options: Any) -> Path:
        """Write `figure` in the format of the path's suffix. `options` go to `savefig`."""
        path = self.check(path)
        form, content = path.suffix[1:].lower(), io.BytesIO()
        metadata = {
            "png": {"Software": self.command},
            "svg": {"Creator": self.command, "Date": None},
            "pdf": {"Creator": self.command, "CreationDate": None},
        }
        figure.savefig(content, format=form, metadata=metadata[form], **options)
        return self.write(path, content.getvalue())


def check_folder(
    folder: str | Path, command: str, wrote: Callable[[Path], bool], inputs: Inputs = ()
) -> Path:
    """Like `OutputFile.check`, for a folder whose content `command` replaces.

    The folder must be new, empty, or one that `wrote` recognises, and no input may lie inside it.
    """
    folder = Path(folder).expanduser()
    refuse_inputs(folder, inputs)
    with explained(f"cannot read {folder}"):
        if folder.exists() and not folder.is_dir():
            raise UserError(f"{folder} is a file; name a folder")
        if folder.exists() and names_in(folder) and not wrote(folder):
            raise _not_ours(folder, command)
    return folder


def names_in(folder: Path) -> list[str]:
    """The names of a folder's entries, without the one that macOS adds to every folder."""
    return sorted(path.name for path in folder.iterdir() if path.name != ".DS_Store")


def refuse_inputs(output: Path, inputs: Inputs) -> None:
    """Raise UserError if `output` is one of `inputs` under any name, or a folder that holds one."""
    # Unlike `Path.exists`, this takes a puzzle's text, which may be too long for a file name.
    exists = os.path.exists
    for given in inputs if exists(output) else ():
        if isinstance(given, str | Path) and exists(path := os.path.expanduser(given)):  # noqa: PTH111
            source = Path(path).resolve()
            if any(output.samefile(place) for place in (source, *source.parents)):
                raise UserError(
                    f"writing {output} would replace the input {given}; choose another name"
                )


def _not_ours(path: Path, command: str) -> UserError:
    return UserError(
        f"{path} holds something else, which `{command}` did not write, so it is left alone; move "
        "it away, or choose another name"
    )
