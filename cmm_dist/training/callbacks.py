"""Callbacks that rank 0 calls with each row of metrics: the progress bar, TensorBoard and wandb.

Each is a context manager that yields the function to call. After an evaluation, the row also holds
`BOARDS`, an RGBA array with a few puzzles and the model's answers.
"""

import importlib
import json
import math
import secrets
import shlex
import ssl
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from cmm_dist.config.loader import settings_of
from cmm_dist.config.schedule import Schedule
from cmm_dist.config.schema import Config
from cmm_dist.errors import UserError
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.utils.files import write_atomically
from cmm_dist.utils.log import log

Row = Mapping[str, Any]
Callback = Callable[[Row], object]
BOARDS = "eval/boards"
_LINE_EVERY_S = 15.0
_UNFINISHED = "unfinished"  # an empty file in the folder of a wandb run that has not ended
_PROBE_S, _START_S, _UPLOAD_S, _PATIENCE_S = 3, 15, 30, 60  # how long wandb may take


@contextmanager
def progress_bar(schedule: Schedule) -> Iterator[Callback]:
    """A bar with the time left on a terminal. In a log file, a line now and then."""
    console, total, train = Console(stderr=True), schedule.total_steps, schedule.config.train
    columns = BarColumn(bar_width=20), TextColumn("{task.description}", markup=False)
    bar = Progress(*columns, console=console, disable=not console.is_terminal, refresh_per_second=2)
    task, calls, next_line = bar.add_task("starting", total=total), count(), 0.0

    def show(row: Row) -> None:
        nonlocal next_line
        text = f"step {row['step']:,}/{total:,}  loss {row['loss/total']:.4f}"
        if next(calls):  # the first row includes the compilation, and would promise years
            speed = row["perf/sample_segments_per_s"]
            work = (total - row["step"]) * train.segments_per_step * train.batch_size
            allowed = 60 * (train.max_minutes or math.inf) - row["perf/seconds"]
            left = timedelta(seconds=round(max(0, min(work / speed, allowed))))
            text += f"  {speed:,.0f} sample-segments/s  {left} left"
        bar.update(task, completed=row["step"], description=text)
        if bar.disable and time.monotonic() >= next_line:
            log.info(text)
            next_line = time.monotonic() + _LINE_EVERY_S

    bar.start()
    try:
        yield show
    finally:
        if not bar.disable:  # stopping would print an empty line
            bar.stop()


@contextmanager
def tensorboard_logger(run: RunFolder) -> Iterator[Callback]:
    """Writes event files to RUN/tensorboard. Enter it once metrics.jsonl has been rewound."""
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise UserError("tensorboard.enabled=true needs `pip install tensorboard`") from None

    def write(row: Row) -> None:
        for key, value in row.items():
            if key == BOARDS:
                writer.add_image(key, value, row["step"], dataformats="HWC")
            elif key != "step":
                writer.add_scalar(key, value, row["step"])

    folder, earlier = run.path / "tensorboard", run.metrics()
    # A resumed run takes some steps again, and `purge_step` hides what they logged before.
    first = earlier[-1]["step"] + 1 if earlier and folder.exists() else 0
    with SummaryWriter(str(folder), purge_step=first, flush_secs=10) as writer:
        for row in earlier if not first else ():
            write(row)
        yield write


@contextmanager
def wandb_logger(config: Config, run: RunFolder) -> Iterator[Callback]:
    """Sends rows from a thread, so that wandb can neither delay nor end the training.

    Enter it once metrics.jsonl has been rewound.
    """
    rows: list[Row] = [*run.metrics()]
    ended, exit_code = threading.Event(), 1
    # The run's id, and the last step in its files. Training from step 0 is a new wandb run.
    state_file, state = run.path / "wandb.json", {"id": secrets.token_hex(6), "step": 0}
    with suppress(OSError, ValueError, KeyError, TypeError):
        state |= {key: json.loads(state_file.read_bytes())[key] for key in state if rows}

    def send() -> None:
        import wandb

        write_atomically(state_file, json.dumps(state))
        # A killed offline run's file ends at an unknown step, and its steps are all sent again.
        # Under another name, `wandb sync offline-run-*` does not upload them twice.
        for mark in run.path.glob(f"wandb/offline-run-*-{state['id']}/{_UNFINISHED}"):
            mark.parent.rename(mark.parent.with_name(f"killed-{mark.parent.name}"))
        session = _start_wandb(config, run, str(state["id"]))
        mark = Path(session.settings.sync_dir, _UNFINISHED)
        if session.offline:
            mark.touch()
        # wandb takes each step once. In 0.32, `session.step` does not know of a resume yet.
        last = state["step"] if session.offline else session.summary.get("_step", 0)
        seen, is_last_round = 0, False
        while not is_last_round:
            is_last_round = ended.wait(0.5)
            for row in map(dict, rows[seen:]):
                seen += 1
                if (step := row.pop("step")) > last:
                    row |= {BOARDS: wandb.Image(row[BOARDS])} if BOARDS in row else {}
                    session.log(row, step=(last := step), commit=True)
        is_kept = not session.disabled
        session.finish(exit_code)
        mark.unlink(missing_ok=True)
        if is_kept:  # only now: wandb buffers, so after a kill these steps must be sent again
            write_atomically(state_file, json.dumps(state | {"step": last}))

    def send_or_warn() -> None:
        # Slurm's SIGTERM also ends wandb's own service, and training then takes one more step.
        for is_last_try in (False, True):
            try:
                return send()
            except Exception as error:
                if is_last_try:
                    log.warning(f"wandb failed ({error!r}), and training goes on without it")
            finally:
                with suppress(Exception, SystemExit):  # it exits if the service was killed
                    importlib.import_module("wandb").teardown()

    thread = threading.Thread(target=send_or_warn, daemon=True)
    thread.start()
    try:
        yield rows.append
        exit_code = 0
    finally:
        ended.set()
        thread.join(_PATIENCE_S)
        if thread.is_alive():
            log.warning(f"wandb did not finish in {_PATIENCE_S} s, and may lack the last steps")


def _start_wandb(config: Config, run: RunFolder, run_id: str) -> Any:
    """Online if that works, and otherwise offline with a warning."""
    import wandb

    # The command line and the console may hold secrets, and the statistics probe cloud metadata.
    off = dict.fromkeys(("x_disable_meta", "x_disable_stats", "x_disable_machine_info"), True)
    quiet: dict[str, Any] = {"silent": True, "console": "off", **off}
    start = partial(
        wandb.init,
        id=run_id,
        dir=run.path,
        project=config.wandb.project,
        entity=config.wandb.entity,
        name=config.wandb.name or config.run.dir,
        config=settings_of(config),
        allow_val_change=True,
        reinit="create_new",  # a run whose service was killed must not stay the global one
        settings=wandb.Settings(init_timeout=_START_S, finish_timeout=_UPLOAD_S, **quiet),
    )
    chosen = wandb.setup(wandb.Settings(**quiet)).settings
    if chosen.mode in ("offline", "dryrun", "disabled"):
        log.info(f"wandb is {chosen.mode}, as WANDB_MODE or wandb's settings file asks")
        return start()
    try:
        _require_reachable(chosen.base_url)
        if not wandb.login(prompt=False, verify=False):
            raise wandb.Error("not logged in; run `wandb login`, or set WANDB_API_KEY")
        log.info(f"wandb: {(session := start(resume='allow')).url}")
        return session
    except (wandb.Error, ConnectionError) as error:
        folder = shlex.quote(str(run.path / "wandb"))
        log.warning(f"wandb logs offline ({error}). Upload with: wandb sync {folder}/offline-run-*")
        return start(mode="offline")


def _require_reachable(url: str) -> None:
    """wandb 0.32 would go on trying for minutes. Any answer will do, even a bad certificate."""
    try:
        with suppress(urllib.error.HTTPError):
            urllib.request.urlopen(url, timeout=_PROBE_S).close()
    except OSError as error:
        if not isinstance(reason := getattr(error, "reason", error), ssl.SSLError):
            raise ConnectionError(f"cannot reach {url}: {reason}") from None
