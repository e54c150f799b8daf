"""Train and use the Contraction Mapping Model."""

import os
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmm_dist.errors import StopTraining

if TYPE_CHECKING:
    from cmm_dist.config.schema import Config
    from cmm_dist.evaluation.model import Model
    from cmm_dist.evaluation.scorer import Scorer
    from cmm_dist.model.carry import Batch
    from cmm_dist.model.ends import Ends
    from cmm_dist.model.layers import Block
    from cmm_dist.model.mixers.attention import Attention, RotaryEmbedding
    from cmm_dist.model.rules import UpdateRule
    from cmm_dist.objective.segment import Objective
    from cmm_dist.plugins import Kind, Part
    from cmm_dist.training.api import Run

__version__ = "0.3.0"
__all__ = [
    "Attention",
    "Block",
    "Ends",
    "Objective",
    "RotaryEmbedding",
    "Scorer",
    "StopTraining",
    "UpdateRule",
    "__version__",
    "batches",
    "build_shards",
    "evaluate",
    "load",
    "load_config",
    "new_model",
    "register",
    "train",
]
_CLASSES = {
    "Block": "model.layers",
    "Ends": "model.ends",
    "Scorer": "evaluation.scorer",
    "UpdateRule": "model.rules",
    "Attention": "model.mixers.attention",
    "RotaryEmbedding": "model.mixers.attention",
    "Objective": "objective.segment",
}


def __getattr__(name: str) -> Any:
    """These classes load torch, which takes seconds, so they are imported on first use."""
    if name not in _CLASSES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return pkgutil.resolve_name(f"{__name__}.{_CLASSES[name]}:{name}")


def register(kind: "Kind", name: str, **traits: Any) -> Callable[["Part"], "Part"]:
    """A decorator that adds a "mixer", "recursion", "loss", "optimizer" or "halting" rule."""
    from cmm_dist import plugins

    return plugins.register(kind, name, **traits)


def load(model: str | Path, *, device: str | None = None, precision: str = "auto") -> "Model":
    """Load a run folder, an exported model folder or a shipped model, by its path or name.

    `device` defaults to a GPU when there is one. `precision` is that of `solve`.
    """
    from cmm_dist.evaluation.model import Model  # torch takes seconds to import

    return Model.load(model, device=device, precision=precision)


def load_config(
    config: "str | Path | Config", settings: Mapping[str, Any] | None = None
) -> "Config":
    """Return the validated settings of a preset or YAML file, with `settings` on top.

    `settings` has dotted or nested keys, as in `{"model.hidden_size": 64}`.
    """
    from cmm_dist.config import loader

    return loader.load_config(config, settings or {})


def new_model(config: "Config", *, device: str | None = None) -> "Model":
    """The model that `cmm train` would start from, for the task of the shards at `data.path`.

    `device` defaults to a GPU when there is one.
    """
    from cmm_dist.training import initialize

    return initialize.new_model(config, device)


def batches(config: "Config") -> Iterator["Batch"]:
    """The batches that `cmm train` would train on, one for each segment, until the run ends."""
    from cmm_dist.training.batches import batches

    return batches(config)


def build_shards(out: str | Path, *, train: Any = None, test: Any = None, **flags: Any) -> Path:
    """`cmm shards`, with its flags as keywords: `generate=True, size=4`. Returns `out`.

    `train` and `test` are paths or, for pairs, `(inputs, labels)` as arrays or lists.
    """
    from cmm_dist.data.build import build_from_keywords

    return build_from_keywords(out, train, test, flags)


def train(
    config: "str | Path | Config | None" = None,
    settings: Mapping[str, Any] | None = None,
    ranks: int = 1,
    callbacks: Iterable[Callable[[dict[str, Any]], object]] = (),
) -> "Run":
    """`cmm train`: start or resume the run of a preset, file or config, with `settings` on top.

    With no `config`, it fine-tunes the model `run.init_from` with that model's own settings.
    The ranks are processes of their own. Ctrl-C saves the run, and then raises KeyboardInterrupt.
    Each callback is called in this process with every new row of metrics.jsonl. If one raises
    `StopTraining`, the run is saved and returned; any other exception is raised after saving.
    """
    from cmm_dist.training import api

    return api.train(config, settings or {}, ranks, callbacks)


def evaluate(
    model: "str | Path | Model", data: str | Path, ranks: int = 1, **options: Any
) -> dict[str, Any]:
    """Return what `cmm eval --json` prints. `options` are its flags: `limit=100, early_stop=True`.

    `model` is a path, a name or a live model.
    """
    from cmm_dist.evaluation.options import EvalOptions
    from cmm_dist.tools.evaluate import evaluate

    return evaluate(model, os.fspath(data), EvalOptions.of(**options), ranks)
