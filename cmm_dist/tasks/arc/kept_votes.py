"""The votes of an ARC run's evaluations, kept so that a later score can pool them."""

import gzip
import zlib
from pathlib import Path

from cmm_dist.errors import UserError
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tasks.arc.votes import Votes
from cmm_dist.utils.files import write_atomically


def _files(run: RunFolder) -> dict[int, Path]:
    found = sorted(run.votes.glob(f"step-{'[0-9]' * 8}.json.gz"))
    return {int(file.name[5:13]): file for file in found}


def keep_votes(run: RunFolder, step: int, votes: Votes) -> None:
    run.votes.mkdir(exist_ok=True)
    content = gzip.compress(votes.to_json().encode(), compresslevel=3, mtime=0)
    write_atomically(run.votes / f"step-{step:08d}.json.gz", content)


def earlier_votes(run: RunFolder, step: int) -> tuple[list[int], Votes]:
    """The steps before `step` at which the run was evaluated, and all their votes."""
    files, votes = {at: file for at, file in _files(run).items() if at < step}, Votes()
    for file in files.values():
        try:
            votes.add_json(gzip.decompress(file.read_bytes()).decode())
        except (OSError, EOFError, zlib.error, ValueError, TypeError, AttributeError):
            raise UserError(
                f"{file} is damaged; remove it to pool the other evaluations' votes"
            ) from None
    return list(files), votes
