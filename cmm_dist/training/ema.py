"""The exponential moving average of the weights, which is what a run evaluates and exports."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor

from cmm_dist.config.schema import EmaConfig
from cmm_dist.model.network import Network


class Ema:
    def __init__(self, network: Network, config: EmaConfig) -> None:
        self.network = copy.deepcopy(network).requires_grad_(False)
        self._config = config

    @torch.no_grad()
    def update(self, weights: Mapping[str, Tensor], step: int) -> None:
        decay = self._config.decay
        if self._config.warmup:
            # At 0.999 from the start, a run of 1,000 steps would export a third random weights.
            decay = min(decay, step / (step + 9))
        averages: dict[str, Tensor] = dict(self.network.named_parameters())
        torch._foreach_lerp_([*averages.values()], [weights[name] for name in averages], 1 - decay)
