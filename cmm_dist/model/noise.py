"""Gaussian draws that depend on a seed and the global slot alone, and that are cheap to make.

Each draw makes one fresh table of normal numbers, and slot i reads the window that starts at 16 i.
A slot therefore sees exactly independent N(0, I) noise in every draw, as the NSDE asks, and two
slots never share a number at the same coordinate. No generator state is carried: the noise is the
same on any number of ranks, in micro-batches, and after a resume.
"""

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

_STRIDE = 16  # keeps every window aligned for vector loads


class Stream(IntEnum):
    """The uses of `run.seed` in training. Each is part of a key, which keeps them independent."""

    EXPLORATION = 1
    NOISE = 2
    MEASUREMENT = 3
    WINDOW = 4
    CLUES = 5


class Draws:
    def __init__(self, key: tuple[int, ...], slots: range, total: int, device: torch.device):
        """`key` seeds the sequence of draws; `slots` are the caller's among `total`."""
        seed = int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0])
        self._generator = torch.Generator(device).manual_seed(seed)
        self._slots, self._total = slots, total
        self._tables: list[Tensor] = []  # drawn ahead, for tensors of the `_expected` shape
        self._expected: torch.Size | None = None

    def expect(self, count: int, like: Tensor) -> None:
        """The next `count` draws are all like this one. A GPU then makes them in one launch."""
        # Only in whole blocks does torch on a CPU give the numbers that it would one by one.
        if like.shape[1:].numel() % _STRIDE == 0:
            self._tables = list(self._draw(count, like))
            self._expected = like.shape[1:]

    def _draw(self, count: int, like: Tensor) -> Tensor:
        size = like.shape[1:].numel() + _STRIDE * self._total
        return torch.randn(count, size, generator=self._generator, device=like.device).to(
            like.dtype
        )

    def uniform(self, *shape: int) -> Tensor:
        """float32 [slots, *shape] from [0, 1). It draws for all slots, so keep `shape` small."""
        generator = self._generator
        numbers = torch.rand(self._total, *shape, generator=generator, device=generator.device)
        return numbers[self._slots.start : self._slots.stop]

    def normal(self, like: Tensor, channel_major: bool = False) -> Tensor:
        """A read-only view with the shape [slots, S, D] and the type of `like`.

        For a `channel_major` block, whose vector loads run along the slots, i's window starts at i.
        """
        _, tokens, width = like.shape
        is_expected = self._tables and self._expected == like.shape[1:]
        table = self._tables.pop(0) if is_expected else self._draw(1, like)[0]
        strides = (1, 1, tokens) if channel_major else (_STRIDE, width, 1)
        return table[strides[0] * self._slots.start :].as_strided(like.shape, strides)
