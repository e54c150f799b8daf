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
    """Return a decorator that adds a part of your own under `name`.

    `kind` is "mixer", "recursion", "loss", "optimizer" or "halting". The keywords are the part's
    traits, such as `role="task"` for a loss term that measures the answer.
    """
    from cmm_dist import plugins

    return plugins.register(kind, name, **traits)


def load(model: str | Path, *, device: str | None = None, precision: str = "auto") -> "Model":
    """Load a trained model from a run folder, a model folder, hf://OWNER/NAME or a shipped name.

    `device` defaults to a GPU if there is one. `precision` is the one in which `model.solve`
    computes: "fp32", "fp16", "bf16", or "auto" for the fastest that the device has.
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
    """Return the untrained model that `cmm train` would start from.

    The shards at `data.path` decide its task. `device` defaults to a GPU if there is one.
    """
    from cmm_dist.training import initialize

    return initialize.new_model(config, device)


def batches(config: "Config") -> Iterator["Batch"]:
    """Yield the batches that `cmm train` would train on, one for each segment of the run."""
    from cmm_dist.training.batches import batches

    return batches(config)


def build_shards(out: str | Path, *, train: Any = None, test: Any = None, **flags: Any) -> Path:
    """Build a shard folder at `out`, as `cmm shards` does, and return its path.

    The keywords are the command's flags, as in `generate=True, size=4`. `train` and `test` are
    paths or, for the task `pairs`, tuples `(inputs, labels)` of arrays or lists.
    """
    from cmm_dist.data.build import build_from_keywords

    return build_from_keywords(out, train, test, flags)


def train(
    config: "str | Path | Config | None" = None,
    settings: Mapping[str, Any] | None = None,
    ranks: int = 1,
    callbacks: Iterable[Callable[[dict[str, Any]], object]] = (),
) -> "Run":
    """Start or resume a training run, as `cmm train` does, and return the run.

    `config` is a preset's name, a YAML file or the result of `load_config`, and `settings`
    overrides it. Without `config`, the model in `run.init_from` is fine-tuned with its own
    settings.

    Training takes place in `ranks` child processes. Ctrl-C saves the run and then raises
    KeyboardInterrupt. Each callback is called in this process with every new row of metrics.jsonl.
    If a callback raises `StopTraining`, the run is saved and returned. Any other exception is
    raised again once the run is saved.
    """
    from cmm_dist.training import api

    return api.train(config, settings or {}, ranks, callbacks)


def evaluate(
    model: "str | Path | Model", data: str | Path, ranks: int = 1, **options: Any
) -> dict[str, Any]:
    """Score a model on labelled puzzles, and return the dict that `cmm eval --json` prints.

    `model` is a path, a shipped model's name or a loaded model. `data` is a shard folder or a
    puzzle file. The keywords are the command's flags, as in `limit=100, early_stop=True`.
    """
    from cmm_dist.evaluation.options import EvalOptions
    from cmm_dist.tools.evaluate import evaluate

    return evaluate(model, os.fspath(data), EvalOptions.of(**options), ranks)
