"""The states and logits of one batch, segment by segment and without noise, to look into."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from cmm_dist.model.recursion import Recursion, State


class Unrolled(NamedTuple):
    x: Tensor
    before: State
    state: State
    logits: Tensor  # float32 [B, cells, vocabulary]
    halting: Tensor  # float32 [B]


@torch.no_grad()
def unroll(
    recursion: Recursion, cells: Tensor, puzzles: Tensor | None = None
) -> Iterator[Unrolled]:
    """Endless. `cells` is int64 [B, cells], on the recursion's device, as are `puzzles`."""
    recursion = recursion.seeing(cells)
    x = recursion.embed(cells, puzzles)
    state = recursion.initial(x)
    while True:
        before, state = state, recursion.segment(state, x)
        logits, halting = recursion.read(state.z_h)
        yield Unrolled(x, before, state, logits, halting[:, 0])
