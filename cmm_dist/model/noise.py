"""Gaussian draws that depend on a seed and the global slot alone, at the cost of one slot's draw.

Each draw makes one fresh table of normal numbers, and slot i reads the window that starts at
16 i. A slot therefore sees exactly independent N(0, I) noise in every draw, as the NSDE asks, and
two slots never share a number at the same coordinate. No generator state is carried: the noise is
the same on any number of ranks, in micro-batches, and after a resume.
"""

import numpy as np
import torch
from torch import Tensor

_STRIDE = 16  # keeps every window aligned for vector loads


class Draws:
    def __init__(self, key: tuple[int, ...], slots: range, total: int, device: torch.device):
        """`key` seeds the sequence of draws; `slots` are the caller's among `total`."""
        seed = int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0])
        self._generator = torch.Generator(device).manual_seed(seed)
        self._slots, self._total = slots, total

    def normal(self, like: Tensor, channel_major: bool = False) -> Tensor:
        """A read-only view with the shape [slots, S, D] and the type of `like`.

        For a `channel_major` block, whose vector loads run along the slots, i's window starts at i.
        """
        _, tokens, width = like.shape
        size = tokens * width + _STRIDE * self._total
        table = torch.randn(size, generator=self._generator, device=like.device).to(like.dtype)
        strides = (1, 1, tokens) if channel_major else (_STRIDE, width, 1)
        return table.as_strided(like.shape, strides, strides[0] * self._slots.start)
