"""What a run or a model folder holds, with its checksums verified. Imports no torch."""

import math
from pathlib import Path
from typing import Any

import safetensors

from cmm_dist.errors import CmmError, UserError
from cmm_dist.storage.card import WEIGHTS, locate_model, read_folder
from cmm_dist.storage.embeddings import verify_embeddings
from cmm_dist.storage.hub import is_on_hub
from cmm_dist.storage.run_folder import RunFolder, verify_checkpoint

# HRM and TRM do not count these as parameters.
_UNCOUNTED = ("ends.prefix", "initial_h", "initial_l")


def describe_model(path: str) -> dict[str, Any] | None:
    """Return facts for JSON, or None if `path` is not a run, a model folder or a shipped name.

    Damage raises UserError, which for a run also names the parts that are intact.
    """
    if (run := RunFolder(path)).is_run():
        return _describe_run(run)
    try:
        folder = locate_model(path)
    except UserError:
        if is_on_hub(path):
            raise
        return None
    return _describe_export(folder)


def _describe_export(folder: Path) -> dict[str, Any]:
    card, content = read_folder(folder)
    if card.embeddings:
        verify_embeddings(folder, card.embeddings)
    try:
        shapes = {name: tensor["shape"] for name, tensor in safetensors.deserialize(content)}
    except safetensors.SafetensorError as error:
        raise UserError(f"{folder / WEIGHTS} is not a safetensors file: {error}") from None
    return {
        "kind": "model",
        "path": str(folder),
        "task": card.task,
        "size": card.size,
        "options": card.options,
        "plugins": card.plugins,
        "parameters": sum(math.prod(s) for name, s in shapes.items() if name not in _UNCOUNTED),
        "bytes": len(content),
        "checksum": card.checksum,
        "verified": True,
        "model": card.model.model_dump(mode="json"),
        "solve": card.solve.model_dump(exclude_none=True),
        "notes": card.notes,
    }


def _describe_run(run: RunFolder) -> dict[str, Any]:
    facts, rows = run.facts(), run.metrics()
    run.config()  # raises if it is missing or no longer reads
    damage, checkpoints, exports = [], [], {}
    for checkpoint in run.checkpoints():
        try:
            verify_checkpoint(checkpoint)
            checkpoints.append(checkpoint.name)
        except CmmError as error:
            if checkpoint.exists():  # else a live run has pruned it meanwhile
                damage.append(str(error))
    for folder in (run.model, run.best):
        if folder.exists():
            try:
                found = _describe_export(folder)
                exports[folder.name] = {key: found[key] for key in ("checksum", "notes")}
            except CmmError as error:
                damage.append(str(error))
    if damage:
        intact = ", ".join([*checkpoints, *exports]) or "nothing"
        raise UserError("\n".join([*damage, f"Intact in {run.path}: {intact}"]))
    return {
        "kind": "run",
        "path": str(run.path),
        **facts,
        "last_loss": _last(rows, "loss/"),
        "last_eval": _last(rows, "eval/"),
        "checkpoints": checkpoints,
        "exports": exports,
        "verified": True,
    }


def _last(rows: list[dict[str, Any]], prefix: str) -> dict[str, Any] | None:
    for row in reversed(rows):
        if found := {k.removeprefix(prefix): v for k, v in row.items() if k.startswith(prefix)}:
            return {"step": row.get("step")} | found
    return None
