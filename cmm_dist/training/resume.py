"""Deciding where a run starts, and whether it may. Imports no torch."""

import shutil
from contextlib import suppress
from pathlib import Path

from cmm_dist import plugins
from cmm_dist.config.loader import config_from
from cmm_dist.config.schema import Config
from cmm_dist.config.unused import changed_settings
from cmm_dist.errors import UserError
from cmm_dist.storage.card import locate_model, parts_of, read_folder
from cmm_dist.storage.run_folder import (
    DamagedCheckpoint,
    RunFolder,
    read_state,
    verify_checkpoint,
)
from cmm_dist.utils.log import log
from cmm_dist.utils.outputs import refuse_inputs

# Keys, and sections, that do not change what is being learned.
_MAY_CHANGE = (
    "data.",  # the checksum decides, not the path
    "plugins",
    "engine.",
    "eval.",
    "solve.",
    "wandb.",
    "tensorboard.",
    "run.dir",
    "run.init_from",
    "run.log_every",
    "run.eval_",
    "run.compare_with",
    "run.checkpoint_",
    "run.keep_checkpoints",
    "train.epochs",
    "train.max_",
    "train.micro_batch_size",
)
_START_ANEW = (
    "Choose another run.dir, and set run.init_from if the new run should start from this one's "
    "weights"
)


def checkpoint_to_resume(
    run: RunFolder, config: Config, data_checksum: str, remedy: str | None = None
) -> Path | None:
    """The newest whole checkpoint, or None for a new run. Call it with the folder locked.

    `remedy` replaces the advice in the error for a run that was trained with other settings.
    """
    checkpoints = run.checkpoints()
    if not checkpoints:
        _require_nothing_to_lose(run, config)
        return None
    damaged = []
    for checkpoint in reversed(checkpoints):
        try:
            verify_checkpoint(checkpoint)
        except DamagedCheckpoint as error:
            log.warning(f"{error}; trying the previous checkpoint")
            damaged.append(checkpoint)
            continue
        _require_same_run(checkpoint, config, data_checksum, remedy)
        for folder in damaged:
            aside = folder.with_suffix(".damaged")
            shutil.rmtree(aside, ignore_errors=True)
            folder.rename(aside)
        return checkpoint
    raise UserError(f"every checkpoint in {run.checkpoint_root} is damaged. {_START_ANEW}")


def _require_nothing_to_lose(run: RunFolder, config: Config) -> None:
    """A run that starts from step 0 replaces these entries of its folder, and leaves the rest."""
    if run.is_run() and run.facts().get("step"):
        raise UserError(f"{run.path} holds a trained run but no checkpoint. {_START_ANEW}")
    for path in (run.path / "config.yaml", run.metrics_file, run.model, run.best, run.votes):
        refuse_inputs(path, [config.run.init_from, config.data.path])
        if path.exists() and not run.is_run():
            raise UserError(
                f"{run.path} is not a run folder, and its {path.name} would be overwritten; "
                "choose another run.dir"
            )


def _require_same_run(
    checkpoint: Path, config: Config, data_checksum: str, remedy: str | None
) -> None:
    state = read_state(checkpoint)
    changed = changed_settings(config_from(state["settings"]), config)
    differences = [
        f"{key} was {before}, now {now}"
        for key, (before, now) in changed.items()
        if not key.startswith(_MAY_CHANGE)
    ]
    usual = _START_ANEW
    if state["data_checksum"] != data_checksum:
        differences.append(f"data.path ({config.data.path}) holds other shards than it trained on")
    else:
        stored = Path(config.run.dir) / "config.yaml"
        usual += f". To continue with the run's own settings, use --config {stored}"
    if differences:
        causes = "; ".join(differences)
        raise UserError(f"cannot resume {config.run.dir}: {causes}. {remedy or usual}")
    now = code_of_run(config, state.get("task", ""))
    plugins.require_unedited(state.get("code", {}), now, config.run.dir, "choose another run.dir")


def code_of_run(config: Config, task: str) -> plugins.Code:
    """Return the fingerprints of the plugins that a run uses."""
    parts = parts_of(task, config.model, config.act)
    parts.append(("optimizer", config.optim.name))
    parts += [("loss", term) for term in config.loss.active]
    return plugins.code_of(parts)


def start_of(config: Config) -> plugins.Code:
    """Which weights `run.init_from` names now, if it still names any."""
    with suppress(UserError):
        if config.run.init_from:
            return {"run.init_from": read_folder(locate_model(config.run.init_from))[0].checksum}
    return {}
