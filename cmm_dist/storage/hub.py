"""Models and checkpoints on Hugging Face: `hf://[models/]OWNER/NAME[@REVISION][/PATH]`."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from cmm_dist.data.readers.hub import why_not_fetched
from cmm_dist.errors import UserError


def is_on_hub(given: str | Path) -> bool:
    return str(given).startswith("hf:/")


@dataclass
class Repository:
    """Files come into Hugging Face's cache, and one that is there needs no network."""

    name: str
    revision: str | None
    path: PurePosixPath

    @classmethod
    def at(cls, address: str | Path) -> Repository:
        from huggingface_hub import errors, parse_hf_uri

        bad_form = UserError(f"{address} is not of the form hf://OWNER/NAME[@REVISION][/PATH]")
        try:
            # A `Path` keeps only one of the two slashes.
            uri = parse_hf_uri(re.sub("^hf://?", "hf://", str(address)))
        except errors.HfUriError:
            raise bad_form from None
        if uri.type != "model":
            raise UserError(f"{address} is a {uri.type} on Hugging Face, and not a model")
        if ".." in (path := PurePosixPath(uri.path_in_repo)).parts:
            raise bad_form
        return cls(uri.id, uri.revision, path)

    def fetch(self, file: PurePosixPath) -> Path | None:
        """None if there is no such file. Later files come from the commit of the first."""
        from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

        try:
            found = Path(hf_hub_download(self.name, str(file), revision=self.revision))
        except errors.LocalEntryNotFoundError as error:
            # The cache also remembers the files that a commit was found not to have.
            if try_to_load_from_cache(self.name, str(file), revision=self.revision) is None:
                raise self._failure(error) from None
            return None
        except errors.EntryNotFoundError:
            return None
        except Exception as error:
            raise self._failure(error) from None
        self.revision = found.parents[len(file.parts) - 1].name
        return found

    def files(self) -> list[PurePosixPath]:
        """All that lie at or under the address's path."""
        from huggingface_hub import model_info

        try:
            listed = model_info(self.name, revision=self.revision).siblings or []
        except Exception as error:
            raise self._failure(error) from None
        files = (PurePosixPath(file.rfilename) for file in listed)
        return [file for file in files if file.is_relative_to(self.path)]

    def _failure(self, error: Exception) -> UserError:
        return UserError(
            f"cannot fetch {self.name} from Hugging Face: {why_not_fetched(error)}. You can also "
            "download it on another machine, and give its path"
        )
