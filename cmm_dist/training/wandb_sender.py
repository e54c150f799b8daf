"""The process that talks to wandb. `WandbLog` writes to its standard input, one object a line:

first `settings` and `resumed`; then a `row` at a time, some with `boards`; last `exit_code`.
If the trainer is killed the input just ends, and what had arrived is still saved.
"""

import base64
import fcntl
import io
import json
import secrets
import shlex
import ssl
import sys
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmm_dist.files import write_atomically
from cmm_dist.log import log, log_to_stderr
from cmm_dist.storage.run_folder import FORMAT_VERSION

_PROBE_S, _START_S, _UPLOAD_S = 3, 15, 30


def _recall(path: Path, resumed: bool) -> dict[str, Any]:
    """The wandb run's id, and the last step known to be in its files.

    Training that starts from step 0 may have other settings than before, so it is a new run.
    """
    if resumed and path.exists():
        with suppress(ValueError, KeyError, TypeError):
            stored = json.loads(path.read_bytes())
            if stored["format_version"] == FORMAT_VERSION:
                return stored | {"id": str(stored["id"]), "step": int(stored["step"])}
        log.warning(f"{path} is damaged or of another version, so a new wandb run begins")
    return {"format_version": FORMAT_VERSION, "id": secrets.token_hex(6), "step": 0}


def _unreachable(url: str) -> str | None:
    """wandb 0.31 would go on trying for minutes."""
    try:
        urllib.request.urlopen(url, timeout=_PROBE_S).close()
    except urllib.error.HTTPError:
        pass  # any answer will do
    except OSError as error:
        reason = getattr(error, "reason", error)
        if not isinstance(reason, ssl.SSLError):  # certificates are for wandb to judge
            return f"cannot reach {url} ({reason})"
    return None


def _open(folder: Path, settings: dict[str, Any], run_id: str) -> Any:
    import wandb

    def start(**options: Any) -> Any:
        return wandb.init(
            id=run_id,
            dir=folder,
            project=settings["wandb.project"],
            entity=settings["wandb.entity"],
            name=settings["wandb.name"] or settings["run.dir"],
            config=settings,
            allow_val_change=True,
            settings=wandb.Settings(
                silent=True,
                console="off",
                init_timeout=_START_S,
                finish_timeout=_UPLOAD_S,
                # These would describe the sender, not the ranks, and probe for cloud metadata.
                x_disable_stats=True,
                x_disable_meta=True,
                x_disable_machine_info=True,
            ),
            **options,
        )

    chosen = wandb.setup().settings
    if chosen.mode in ("offline", "dryrun", "disabled"):
        log.info(f"wandb is {chosen.mode}, as WANDB_MODE or wandb's settings file asks")
        return start()
    if not (obstacle := _unreachable(chosen.base_url)):
        try:
            if wandb.login(prompt=False, verify=False):
                run = start(resume="allow")
                log.info(f"wandb: {run.url}")
                return run
            obstacle = "is not logged in (run `wandb login`, or set WANDB_API_KEY)"
        except wandb.Error as error:
            obstacle = f"could not start its run ({error})"
    log.warning(
        f"wandb {obstacle}. Training goes on, and wandb logs offline; upload later with: "
        f"wandb sync {shlex.quote(str(folder / 'wandb'))}/offline-run-*"
    )
    return start(mode="offline")


def _send(folder: Path, messages: Iterator[dict[str, Any]]) -> None:
    import wandb
    from PIL import Image

    first, state_file = next(messages), folder / "wandb.json"
    state = _recall(state_file, first["resumed"])
    write_atomically(state_file, json.dumps(state))
    run = _open(folder, first["settings"], state["id"])
    # A step that is replayed after a kill has its old figures, and wandb takes each step once.
    # In wandb 0.32, `run.step` does not know of a resume until something has been logged.
    last = state["step"] if run.offline else run.summary.get("_step", 0)
    exit_code = 1
    for message in messages:
        exit_code = message.get("exit_code", exit_code)
        if (row := message.get("row")) and row["step"] > last:
            if "boards" in message:
                picture = Image.open(io.BytesIO(base64.b64decode(message["boards"])))
                row["eval/boards"] = wandb.Image(picture)
            last = row.pop("step")
            run.log(row, step=last, commit=True)
    kept = not run.disabled
    run.finish(exit_code)
    # Only now: wandb buffers, so after a kill of the whole node these steps must be sent again.
    if kept:
        write_atomically(state_file, json.dumps(state | {"step": last}))


def main(folder: Path) -> int:
    log_to_stderr()
    whole_lines = (line for line in sys.stdin.buffer if line.endswith(b"\n"))
    try:
        with (folder / ".wandb.lock").open("w") as lock:
            with suppress(OSError):  # the run folder has said so if locks do not work here
                fcntl.flock(lock, fcntl.LOCK_EX)  # a killed trainer's sender may still be saving
            _send(folder, map(json.loads, whole_lines))
    except Exception as error:
        log.warning(f"wandb failed: {type(error).__name__}: {error}")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
