"""Write and read checkpoints. They are atomic, and independent of world size and ZeRO stage."""

import hashlib
import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
from torch import Tensor

from cmm_dist.config.migration import FORMAT_VERSION
from cmm_dist.storage.embeddings import file_name, share_embeddings
from cmm_dist.storage.run_folder import CHECKSUMS, STATE, TENSORS, RunFolder, read_state
from cmm_dist.utils.files import sync_folder, write_atomically


class Snapshot(NamedTuple):
    tensors: dict[str, Tensor]  # `<section>/<name>`
    state: dict[str, Any]

    def section(self, name: str) -> dict[str, Tensor]:
        prefix = f"{name}/"
        return {k.removeprefix(prefix): v for k, v in self.tensors.items() if k.startswith(prefix)}


def sections(**named: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Copy groups of tensors to the CPU, with the keys that `Snapshot.tensors` has."""
    return {
        f"{section}/{name}": tensor.detach().to("cpu", copy=True).contiguous()
        for section, tensors in named.items()
        for name, tensor in tensors.items()
    }


def write_checkpoint(run: RunFolder, step: int, snapshot: Snapshot, keep: int) -> None:
    """Puzzle embeddings, if the state names any, are those of the model that was just exported."""
    files = {
        TENSORS: safetensors.torch.save(snapshot.tensors),
        STATE: json.dumps({"format_version": FORMAT_VERSION, **snapshot.state}, indent=2).encode(),
    }
    sums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    if embeddings := snapshot.state.get("embeddings"):
        sums[file_name(embeddings)] = embeddings
    files[CHECKSUMS] = json.dumps(sums, indent=2).encode()
    scratch = run.checkpoint_root / ".partial"
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    try:
        for name, content in files.items():
            write_atomically(scratch / name, content)
        if embeddings:
            share_embeddings(run.model, scratch, embeddings)
        sync_folder(scratch)
        scratch.rename(run.checkpoint_path(step))
        sync_folder(run.checkpoint_root)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    for old in run.checkpoints()[:-keep]:
        # Renamed first, so that a kill leaves no half of it under a checkpoint's name.
        shutil.rmtree(old.rename(scratch))


def read_checkpoint(folder: Path) -> Snapshot:
    tensors = safetensors.torch.load((folder / TENSORS).read_bytes())
    return Snapshot(tensors, read_state(folder))
