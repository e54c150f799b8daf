"""The benchmarks' official files, from Hugging Face."""

from pathlib import Path

from cmm_dist.errors import UserError
from cmm_dist.log import log


def download(repository: str, name: str) -> Path:
    """The file's place in Hugging Face's cache; a file that is already there needs no network."""
    from huggingface_hub import hf_hub_download
    from huggingface_hub.errors import HfHubHTTPError, LocalEntryNotFoundError

    log.info(f"taking {name} of {repository} from Hugging Face")
    try:
        return Path(hf_hub_download(repository, name, repo_type="dataset"))
    except LocalEntryNotFoundError:
        cause = "this machine is offline or cannot reach it"
    except HfHubHTTPError as error:
        cause = f"it answered with status {error.response.status_code}"
    except Exception as error:  # The HTTP client, and so its errors, differ between releases.
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
    raise UserError(
        f"cannot fetch {name} of {repository} from Hugging Face: {cause}. Give puzzles that you "
        "have with --train PATH (and --test PATH), or make some with --generate"
    )
