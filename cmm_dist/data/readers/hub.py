"""The benchmarks' official files, from Hugging Face."""

from pathlib import Path

from cmm_dist.errors import UserError
from cmm_dist.utils.log import log

_MEANINGS = {
    403: ": your HF_TOKEN may not read it, or a proxy refuses it",
    429: ": it has had too many requests from here; wait, or set HF_TOKEN",
}


def download(repository: str, name: str) -> Path:
    """The file's place in Hugging Face's cache; a file that is already there needs no network."""
    from huggingface_hub import hf_hub_download

    log.info(f"taking {name} of {repository} from Hugging Face")
    try:
        return Path(hf_hub_download(repository, name, repo_type="dataset"))
    except Exception as error:
        raise UserError(
            f"cannot fetch {name} of {repository} from Hugging Face: {why_not_fetched(error)}. "
            "Give puzzles that you have with --train PATH (and --test PATH), or make some with "
            "--generate"
        ) from None


def why_not_fetched(error: Exception) -> str:
    """The HTTP client, and so the errors that can come, differ between releases."""
    from huggingface_hub import errors

    if isinstance(error.__cause__, errors.HfHubHTTPError):
        error = error.__cause__  # the library reports most statuses as a file that is not cached
    if isinstance(error, errors.LocalEntryNotFoundError | errors.OfflineModeIsEnabled):
        return "this machine is offline or cannot reach it"
    if isinstance(error, errors.RepositoryNotFoundError):
        return "it does not exist, or it is private or gated and needs your HF_TOKEN"
    if isinstance(error, errors.RevisionNotFoundError):
        return "it has no such revision"
    if isinstance(error, errors.HfHubHTTPError):
        status = error.response.status_code
        meaning = ": it is down; try again later" if status >= 500 else _MEANINGS.get(status, "")
        return f"it answered with status {status}{meaning}"
    return f"{type(error).__name__}: {error}".splitlines()[0]
