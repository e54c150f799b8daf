"""Write and load model folders: model.safetensors beside config.yaml."""

import hashlib
import shutil
from collections import ChainMap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from cmm_dist import plugins
from cmm_dist.config.schema import ActConfig, ModelConfig, SolveDefaults
from cmm_dist.errors import UserError
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import CallableNetwork
from cmm_dist.storage.card import CARD, WEIGHTS, Card, locate_model, parts_of, read_folder
from cmm_dist.storage.embeddings import (
    Embeddings,
    read_embeddings,
    remove_embeddings,
    write_embeddings,
)
from cmm_dist.storage.readme import copy_of, write_readme
from cmm_dist.tasks import Task, get_task, kinds
from cmm_dist.utils.files import sync_folder, write_atomically

_NAMED = 8  # tensors listed for each kind of fault


def export_model(
    folder: Path,
    config: ModelConfig,
    task: Task,
    weights: Mapping[str, Tensor],
    notes: Mapping[str, Any],
    solve: SolveDefaults | None = None,
    embeddings: Embeddings | None = None,
    act: ActConfig | None = None,
    training: dict[str, Any] | None = None,
) -> Card:
    """Write a network's state dict. At every moment `folder` loads as the old model or the new."""
    content = safetensors.torch.save(
        {
            name: tensor.detach().to("cpu", torch.float32, copy=True).contiguous()
            for name, tensor in weights.items()
        }
    )
    act = act or ActConfig(halting="bce")
    card = Card(
        task=task.name,
        size=task.size,
        options=task.options,
        plugins={
            kind: origin
            for kind, name in parts_of(task.name, config, act)
            if (origin := plugins.origin_of(kind, name))
        },
        code=plugins.code_of(parts_of(task.name, config, act)),
        model=config,
        halting=act.halting,
        halting_options=act.options.model_dump(),
        solve=solve or SolveDefaults(),
        training=training,
        notes=dict(notes),
        checksum=hashlib.sha256(content).hexdigest(),
    )
    sources = [plugins.sources_of(*part) for part in parts_of(task.name, config, act)]

    def write(into: Path) -> Card:
        written = _replace(into, card, content, embeddings)
        write_readme(into, written, task, dict(ChainMap(*sources)))
        return written

    if folder.exists():
        return write(folder)
    partial = folder.with_name(f".{folder.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    card = write(partial)
    partial.rename(folder)
    sync_folder(folder.parent)
    return card


def export_network(
    folder: Path,
    network: Network,
    notes: Mapping[str, Any],
    solve: SolveDefaults,
    table: Embeddings | None,
    training: dict[str, Any] | None = None,
) -> Card:
    config, weights = network.config, network.state_dict()
    return export_model(
        folder, config, network.task, weights, notes, solve, table, network.act, training
    )


def _replace(folder: Path, card: Card, weights: bytes, embeddings: Embeddings | None) -> Card:
    if embeddings:
        card = card.model_copy(update={"embeddings": write_embeddings(folder, embeddings)})
    try:
        previous, _ = read_folder(folder)
    except UserError:
        previous = None  # nothing there loads, so there is nothing to keep loadable
    for name, content in (
        (CARD, card.model_copy(update={"previous": previous}).to_yaml()),
        (WEIGHTS, weights),
        (CARD, card.to_yaml()),
    ):
        write_atomically(folder / name, content)
        sync_folder(folder)
    if card.embeddings:
        remove_embeddings(folder, but=card.embeddings)
    return card


def read_notes(folder: str | Path) -> dict[str, Any]:
    """The notes that were exported with the weights now in the folder."""
    return read_folder(locate_model(folder))[0].notes


def require_shapes(
    found: Mapping[str, Tensor], expected: Mapping[str, Sequence[int]], complaint: str
) -> None:
    """Name every tensor that is missing, extra or misshapen."""
    faults = {
        "missing": [name for name in expected if name not in found],
        "extra": [name for name in found if name not in expected],
        "misshapen": [
            f"{name} is {list(found[name].shape)}, not {list(shape)}"
            for name, shape in expected.items()
            if name in found and list(found[name].shape) != list(shape)
        ],
    }
    lines = [
        f"{kind}: {', '.join(names[:_NAMED])}"
        + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")
        for kind, names in faults.items()
        if names
    ]
    if lines:
        raise UserError("\n  ".join([complaint, *lines]))


def shapes_of(config: ModelConfig, task: Task) -> dict[str, torch.Size]:
    """The state dict's shapes, found without allocating it."""
    with torch.device("meta"):
        return {name: tensor.shape for name, tensor in Network(config, task).state_dict().items()}


def _require_part(kind: plugins.Kind, name: str, origin: str | None, folder: Path) -> None:
    try:
        plugins.require(kind, name, origin)
    except UserError as error:
        if origin and name not in plugins.names(kind) and copy_of(folder, origin).is_file():
            raise UserError(f"{error}. The model has a copy: {copy_of(folder, origin)}") from None
        raise


def load_with_card(model: str | Path) -> tuple[Network, Card]:
    folder = locate_model(model)
    card, content = read_folder(folder)
    try:
        weights = safetensors.torch.load(content)
    except safetensors.SafetensorError as error:
        raise UserError(f"{folder / WEIGHTS} is not a safetensors file: {error}") from None
    kinds()  # a module that was added to our own package needs no plugin
    act = card.act
    for kind, name in parts_of(card.task, card.model, act):
        _require_part(kind, name, card.plugins.get(kind), folder)
    plugins.require_unedited(card.code, card.code_now(), f"the model {folder}", "train it anew")
    # Drawing the weights that are about to be replaced must not move the caller's generator.
    with torch.random.fork_rng(devices=[]):
        network = CallableNetwork(card.model, get_task(card.task, card.size, card.options), act)
    expected = {name: tensor.shape for name, tensor in network.state_dict().items()}
    require_shapes(weights, expected, f"{folder / WEIGHTS} does not fit the model in {CARD}")
    network.load_state_dict(weights)
    return network, card


def load_with_embeddings(model: str | Path) -> tuple[Network, Card, Embeddings | None]:
    """A few-shot model has puzzle embeddings, which are no part of its network."""
    folder = locate_model(model)
    while True:
        network, card = load_with_card(folder)
        if not network.task.few_shot:
            return network, card, None
        if not card.embeddings:
            raise UserError(f"{folder / CARD} names no puzzle embeddings; restore it from a copy")
        try:
            return network, card, read_embeddings(folder, card.embeddings)
        except UserError:
            if read_folder(folder)[0] == card:  # else a run has exported meanwhile
                raise


def load_network(model: str | Path) -> Network:
    """On the CPU, from a run folder, an exported folder or a shipped model's name."""
    return load_with_card(model)[0]
