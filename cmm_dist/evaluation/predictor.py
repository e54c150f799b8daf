"""A network as it runs at test time. `Model` adds the methods that users call."""

import copy
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from cmm_dist.config.schema import ModelConfig, Precision, SolveConfig, SolveDefaults
from cmm_dist.config.shapes import calls_per_segment
from cmm_dist.evaluation.runtime import choose_precision
from cmm_dist.model.hardware import DTYPES
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.tasks import Task


class Predictor:
    """A network, together with the settings that it recommends at test time.

    The network stays live. You may train it or move it to another device, and every method
    uses its weights as they are at the time of the call.
    """

    def __init__(
        self,
        network: Network,
        solve: SolveConfig | None = None,
        *,
        task: Task | None = None,
        embeddings: Any = None,
        notes: Mapping[str, Any] | None = None,
        precision: str = "auto",
    ) -> None:
        """`task` is for a network that trains on smaller boards than it is meant to solve.

        `embeddings` are the puzzle embeddings of a few-shot task: an `Embeddings`, or the
        table that a trainer is learning.
        """
        self.network, self.task = network, task or network.task
        self.defaults = network.solve = solve or SolveConfig()
        self.embeddings, self.notes, self.precision = embeddings, dict(notes or {}), precision
        self.folder: Path | None = None  # from which it was loaded
        self._resized: tuple[Any, Network] = None, network

    @property
    def config(self) -> ModelConfig:
        """The network's settings at test time, when `solve.h_cycles` may give it more cycles."""
        return self.defaults.applied_to(self.network.config)

    @property
    def device(self) -> torch.device:
        return next(self.network.parameters()).device

    @property
    def chosen_precision(self) -> Precision:
        """What `precision` comes to on the model's device."""
        return choose_precision(self.precision, self.device)

    @property
    def segments(self) -> int:
        """The number of segments that every command and function runs unless it is given one."""
        return self.defaults_for().default_segments

    def defaults_for(self, task: Task | None = None) -> SolveDefaults:
        """The model's test-time settings. A board larger than its own may need more segments."""
        defaults = self.defaults.exported
        if task is None or task.size <= self.task.size:
            return defaults
        needed = math.ceil(
            task.calls_needed / (calls_per_segment(self.config) * self.config.layers)
        )
        return defaults.model_copy(update={"segments": max(defaults.default_segments, needed)})

    def test_network(self, task: Task | None = None) -> Network:
        """A view that shares the weights, with the test-time settings and room for `task`."""
        # Resizing builds a network, which is too slow to do in every step of a user's loop.
        key = task or self.task, self.device, [*map(id, self.network.parameters())]
        if key != self._resized[0]:
            self._resized = key, self.network.for_puzzles(task or self.task)
        view = copy.copy(self._resized[1])
        view.config = self.config
        return view

    def recursion(self, task: Task | None = None, execution: Execution | None = None) -> Recursion:
        """`test_network`, bound to the present weights without a gradient."""
        network = self.test_network(task)
        weights = {name: weight.detach() for name, weight in network.named_parameters()}
        execution = execution or Execution(DTYPES[self.chosen_precision])
        return Recursion(network, execution, weights)
