"""The device's side of a search: a batch of slots, each holding one restart of one puzzle.

In this module and in `search.py`, a `run` is the record of one restart that is under way.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cmm_dist.config.schema import NoiseConfig
from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.evaluation.runtime import cells_for, device_of, to_device, variant
from cmm_dist.model.halting import Segment
from cmm_dist.model.noise import Draws
from cmm_dist.model.recursion import Recursion, State
from cmm_dist.tasks.base import hash_boards, scramble

RUN = [
    ("puzzle", np.int64),
    ("number", np.int64),  # among the puzzle's runs, from 0
    ("segments", np.int64),  # done so far
    ("slot", np.int64),  # where it was in the last batch, if it has done any
]
"""The fields of a NumPy array of runs."""
_WINDOWS = 2**18


@functools.lru_cache(maxsize=2)
def _windows(seed: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Overlapping views of one table. The first _WINDOWS rows are normal, and the last is zero."""
    table = torch.randn(_WINDOWS + size, generator=torch.Generator().manual_seed(seed))
    return torch.cat([table, torch.zeros(size)]).to(device, dtype).unfold(0, size, 1)


class RunDraws(Draws):
    """Noise that depends on the seed, the puzzle, the run and the segment, and never on the slot.

    A draw is a window of one fixed table at a hashed offset, which costs only a copy. So a puzzle
    meets the same noise alone as in any file and at any batch size.
    """

    def __init__(self, questions: np.ndarray, runs: np.ndarray, protocol: Protocol) -> None:
        self._seed, self._noisy = protocol.seed, protocol.is_noisy(runs["number"])
        self._keys = hash_boards(questions[runs["puzzle"]])
        for field in ("number", "segments"):
            self._keys = scramble(self._keys + runs[field].astype(np.uint64))

    def expect(self, count: int, like: Tensor) -> None:
        """There is nothing to draw ahead, since the table exists already."""

    def normal(self, like: Tensor, channel_major: bool = False) -> Tensor:
        windows = _windows(self._seed, like[0].numel(), like.dtype, like.device)
        self._keys = scramble(self._keys + np.uint64(1))
        offsets = np.where(self._noisy, (self._keys % _WINDOWS).astype(np.int64), len(windows) - 1)
        return windows.index_select(0, to_device(offsets, like.device)).view(like.shape)


def worth_padding(runs: int, slots: int, device: torch.device) -> bool:
    """Whether a batch that is not full should be padded, so that it stays in compiled code.

    A GPU would lose more by launching uncompiled operations than it spends on the padding. A CPU
    pays for every slot, and its compiled code is only about twice as fast.
    """
    return device.type != "cpu" or 2 * runs > slots


class Pool:
    def __init__(
        self,
        recursion: Recursion,
        protocol: Protocol,
        slots: int,
        questions: np.ndarray,
        embeddings: np.ndarray | None = None,
    ) -> None:
        """A run's `puzzle` is a row of `questions`, and of `embeddings` in a few-shot task."""
        self._recursion, self._uncompiled = recursion, variant(recursion, compile=False)
        self._protocol, self._slots, self._device = protocol, slots, device_of(recursion)
        self._questions, self._embeddings = questions, embeddings
        kind = protocol.noise_kind or recursion.config.noise.kind
        self._noise = NoiseConfig(kind="additive" if kind == "none" else kind, sigma=protocol.noise)
        self._cells = self._x = self._segments = torch.empty(0)
        self._state = State(self._x, self._x)
        self._seated = 0  # runs in the last batch, without its padding

    @torch.no_grad()
    def advance(
        self, runs: np.ndarray, segments: int = 1, on_segment: Callable[[], None] = lambda: None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Compute some more segments of each run, and wait for the device once, at the end.

        Returns the answers, [segments, runs, cells]; the halting logits, [segments, runs]; and
        whether the halting rule says to stop, in the same shape.
        """
        count = len(runs)
        padded = self._recursion.execution.compile and worth_padding(
            count, self._slots, self._device
        )
        batch = runs[np.pad(np.arange(count), (0, (self._slots - count) * padded))]
        unmoved = runs["segments"].all() and np.array_equal(runs["slot"], np.arange(self._seated))
        if not unmoved:
            self._seat(batch)
        self._seated = count
        recursion = (self._recursion if padded else self._uncompiled).seeing(self._cells)
        noisy, results = self._protocol.is_noisy(runs["number"]).any(), []
        for _ in range(segments):
            draws = RunDraws(self._questions, batch, self._protocol) if noisy else None
            results.append(self._segment(recursion, draws)[:count])
            batch["segments"] += 1
            on_segment()
        packed = torch.stack(results).cpu().numpy()
        return packed[..., 2:].astype(self._questions.dtype), packed[..., 0], packed[..., 1] > 0

    def _segment(self, recursion: Recursion, draws: Draws | None) -> Tensor:
        """Each slot's halting logit, halting decision and answer, as float32 for one copy."""
        before, self._segments = self._state, self._segments + 1
        previous, state = recursion.last_two_states(before, self._x, draws, self._noise)
        self._state = state
        logits, halting = recursion.read(state.z_h)
        segment = Segment(
            self._cells,
            self._x,
            before,
            state.z_h,
            state.z_l,
            logits,
            halting,
            self._segments,
            previous=previous,
        )
        halts = segment.halts(recursion.network.act)
        return torch.cat([halting[:, :1], halts[:, None].float(), logits.argmax(-1).float()], 1)

    def _seat(self, runs: np.ndarray) -> None:
        """Move the runs that are under way to their new slots, and start the others."""
        recursion, device, embeddings = self._recursion, self._device, None
        if self._embeddings is not None:
            embeddings = to_device(self._embeddings[runs["puzzle"]], device)
        self._cells = cells_for(recursion, self._questions[runs["puzzle"]])
        self._segments = to_device(runs["segments"].copy(), device)
        self._x = recursion.embed(self._cells, embeddings)
        state = recursion.initial(self._x)
        if runs["segments"].any():
            moved = self._state.select(to_device(runs["slot"], device))
            state = state.replace_where(self._segments > 0, moved)
        self._state = state
