"""A batch of slots, each of which holds one run of one puzzle at its own segment."""

import functools
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from cmm_dist.config.schema import NoiseConfig
from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.evaluation.runtime import answers_of, cells_for, device_of, variant
from cmm_dist.model.noise import Draws
from cmm_dist.model.recursion import Recursion, State
from cmm_dist.model.segment import Segment
from cmm_dist.tasks.base import hash_boards, scramble

_WINDOWS = 2**18


@dataclass(eq=False)
class Trajectory:
    question: np.ndarray  # uint8 [cells]
    number: int  # among its puzzle's runs, from 0
    segments: int = 0  # done so far
    history: list[np.ndarray] = field(default_factory=list)
    row: int = -1  # in the pool's state
    vector: np.ndarray | None = None  # the puzzle's embedding, in a few-shot task
    halts: bool = False  # by the model's rule, after the last segment


@functools.lru_cache(maxsize=2)
def _windows(seed: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Overlapping views of one table: _WINDOWS rows of normal numbers first, and zeros last."""
    table = torch.randn(_WINDOWS + size, generator=torch.Generator().manual_seed(seed))
    return torch.cat([table, torch.zeros(size)]).to(device, dtype).unfold(0, size, 1)


class RunDraws(Draws):
    """Noise that depends on the seed, the puzzle, the run and the segment, and never on the slot.

    A draw is a window of one fixed table at a hashed offset, which costs a copy. So a puzzle meets
    the same noise alone as in any file and at any batch size.
    """

    def __init__(self, runs: list[Trajectory], protocol: Protocol) -> None:
        self._seed = protocol.seed
        self._noisy = np.array([protocol.is_noisy(run.number) for run in runs])
        self._keys = hash_boards(np.stack([run.question for run in runs]))
        for part in ([run.number for run in runs], [run.segments for run in runs]):
            self._keys = scramble(self._keys + np.array(part, np.uint64))

    def expect(self, count: int, like: Tensor) -> None:
        """Its numbers exist already."""

    def normal(self, like: Tensor, channel_major: bool = False) -> Tensor:
        windows = _windows(self._seed, like[0].numel(), like.dtype, like.device)
        self._keys = scramble(self._keys + np.uint64(1))
        offsets = np.where(self._noisy, (self._keys % _WINDOWS).astype(np.int64), len(windows) - 1)
        rows = torch.from_numpy(offsets).to(like.device, non_blocking=True)
        return windows.index_select(0, rows).view(like.shape)


class Pool:
    def __init__(self, recursion: Recursion, protocol: Protocol, slots: int) -> None:
        self._recursion, self._eager = recursion, variant(recursion, compile=False)
        self._protocol, self._slots = protocol, slots
        kind = protocol.noise_kind or recursion.config.noise.kind
        self._noise = NoiseConfig(kind="additive" if kind == "none" else kind, sigma=protocol.noise)
        self._runs: list[Trajectory] = []
        self._cells = self._x = torch.empty(0)
        self._state = State(self._x, self._x)

    @torch.no_grad()
    def advance(self, runs: list[Trajectory]) -> tuple[np.ndarray, np.ndarray]:
        """One more segment of each run: the answers [runs, cells] and halting logits [runs].

        A run that has begun must have been in the call before.
        """
        # Compiled code sees one shape. Once half of the batch would be padding, eager code on
        # the runs that are left is faster.
        full = self._recursion.execution.compile and 2 * len(runs) > self._slots
        padded = runs + runs[:1] * (self._slots - len(runs)) if full else runs
        if padded != self._runs:
            self._seat(padded)
        noisy = any(self._protocol.is_noisy(run.number) for run in runs)
        draws = RunDraws(padded, self._protocol) if noisy else None
        recursion, before = (
            (self._recursion if full else self._eager).seeing(self._cells),
            self._state,
        )
        self._state = recursion.segment(before, self._x, draws, self._noise)
        logits, halting = recursion.read(self._state.z_h)
        counts = torch.tensor([run.segments + 1 for run in padded], device=logits.device)
        segment = Segment(self._cells, self._x, before, *self._state, logits, halting, counts)
        halts = segment.halts(recursion.network.act).tolist()
        for row, run in enumerate(runs):
            run.row, run.segments, run.halts = row, run.segments + 1, halts[row]
        return answers_of(logits)[: len(runs)], halting[: len(runs), 0].cpu().numpy()

    def _seat(self, runs: list[Trajectory]) -> None:
        recursion = self._recursion
        self._cells = cells_for(recursion, np.stack([run.question for run in runs]))
        vectors = [torch.from_numpy(run.vector) for run in runs if run.vector is not None]
        own = torch.stack(vectors).to(self._cells.device) if vectors else None
        self._x = recursion.embed(self._cells, own)
        state = State(*(z.clone() for z in recursion.initial(self._x)))
        if moves := [(row, run.row) for row, run in enumerate(runs) if run.segments]:
            target, origin = torch.tensor(moves, device=device_of(recursion)).T
            for new, old in zip(state, self._state, strict=True):
                new[target] = old[origin].to(new.dtype)
        self._runs, self._state = list(runs), state
