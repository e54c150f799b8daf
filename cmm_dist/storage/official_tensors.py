"""The tensors in a checkpoint of the official code, or of a fork that saves more beside them."""

import pickle
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from cmm_dist.errors import UserError

_WRAPPERS = re.compile(r"^((_orig_mod|module|model|inner)\.)+")
_LANDMARKS = ("embed_tokens.embedding_weight", "lm_head.weight")
# The official EMA averages parameters alone, and these are buffers.
_BUFFERS = ("H_init", "L_init", "puzzle_emb.weights")
_DEPTH = 2


def read_tensors(path: Path, key: str | None = None) -> dict[str, Tensor]:
    """Return the tensors by name, without wrappers' prefixes. `key` picks one set of weights."""
    stored = _load(path)
    found = dict(_state_dicts(stored)) or {"": stored}
    if key is not None and key not in found:
        places = ", ".join(filter(None, found)) or "its top level, so leave out --key"
        raise UserError(f"{path} has no weights under {key}; they are under {places}")
    if key is None and len(found) > 1:
        choices = " or ".join(f"--key {place or repr('')}" for place in found)
        raise UserError(f"{path} holds several sets of weights; choose one with {choices}")
    chosen = next(iter(found)) if key is None else key
    tensors: dict[str, Tensor] = {}
    for name, tensor in found[chosen].items():
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
            raise UserError(f"{path}: {name} is not a tensor of floats; give a plain state dict")
        if not tensor.float().isfinite().all():
            raise UserError(f"{path}: {name} holds NaN or infinity; use an earlier checkpoint")
        if _bare(name) in tensors:
            raise UserError(f"{path} holds {_bare(name)} twice, under different prefixes")
        tensors[_bare(name)] = tensor
    for other in found.values():
        for name, tensor in other.items():
            if _bare(name) in _BUFFERS:
                tensors.setdefault(_bare(name), tensor)
    return tensors


def _bare(name: object) -> str:
    return _WRAPPERS.sub("", str(name))


def _state_dicts(
    stored: Mapping[Any, Any], place: tuple[str, ...] = ()
) -> Iterator[tuple[str, Mapping[Any, Any]]]:
    """Yield each nested state dict with its key. An optimizer's state is not one of them."""
    if any(_bare(name) in _LANDMARKS and isinstance(v, Tensor) for name, v in stored.items()):
        yield ".".join(place), stored
    elif len(place) < _DEPTH:
        for name, inner in stored.items():
            if isinstance(inner, Mapping) and "optim" not in str(name).lower():
                yield from _state_dicts(inner, (*place, str(name)))


def _load(path: Path) -> Mapping[Any, Any]:
    try:
        if path.suffix == ".safetensors":
            stored = safetensors.torch.load_file(path)
        else:
            with warnings.catch_warnings(action="ignore"):
                stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch has no one error for a file that it cannot parse
        if isinstance(error, pickle.UnpicklingError) and "GLOBAL" in str(error):
            raise UserError(
                f"{path} holds Python objects besides tensors, and loading them could run code. "
                "Give a plain state dict, as the official trainer saves it"
            ) from None
        with path.open("rb") as file:
            pointer = file.read(23) == b"version https://git-lfs"
        remedy = "it is a Git LFS pointer; run `git lfs pull`" if pointer else "copy it again"
        raise UserError(f"{path} is cut short or is not a PyTorch checkpoint: {remedy}") from None
    if not isinstance(stored, Mapping):
        raise UserError(f"{path} holds a {type(stored).__name__}, not a state dict")
    return stored
