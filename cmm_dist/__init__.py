"""Train and use the Contraction Mapping Model."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from cmm_dist.moved import OldPaths

if TYPE_CHECKING:
    from cmm_dist.inference.api import Model
    from cmm_dist.plugins import Kind, Part

__version__ = "0.1.0"
__all__ = ["__version__", "load", "register"]

sys.meta_path.insert(0, OldPaths())


def register(kind: "Kind", name: str) -> Callable[["Part"], "Part"]:
    """A decorator that adds a "mixer", a "loss" or an "optimizer" called `name`."""
    from cmm_dist import plugins

    return plugins.register(kind, name)


def load(model: str | Path, *, device: str | None = None, precision: str = "auto") -> "Model":
    """Load a run folder, an exported model folder or a shipped model, by its path or name.

    `device` defaults to a GPU when there is one. `precision` is that of `solve`.
    """
    from cmm_dist.inference.api import Model  # torch takes seconds to import

    return Model(model, device=device, precision=precision)
