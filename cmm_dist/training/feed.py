"""What each of a rank's slots is offered: a function of the seed, the batch and the global slot."""

import time
from collections.abc import Sequence

import numpy as np
import torch

from cmm_dist.config.schedule import Schedule
from cmm_dist.config.schema import Config
from cmm_dist.data.catalogue import Catalogue
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.data.shards.remote import shard_folder
from cmm_dist.data.shards.stream import BatchStream
from cmm_dist.model.carry import Batch, draw_min_segments

EXPLORATION_STREAM, NOISE_STREAM, _WINDOW_STREAM, _CLUE_STREAM = 1, 2, 4, 5  # a seed's uses


class Feed:
    def __init__(
        self, config: Config, pieces: Sequence[range], device: torch.device, segments: int
    ) -> None:
        self._config, self._pieces, self._device = config, pieces, device
        self._next_batch = segments // config.train.segments_per_batch
        folder = shard_folder(config.data.path)
        position = (folder, config.train.batch_size, config.run.seed, self._next_batch)
        manifest = read_manifest(folder)
        self.task, self._schedule = manifest.task, Schedule(config, manifest.base_puzzles)
        own = self.task.files().stream(*position, [slot for piece in pieces for slot in piece])
        self._stream = own or BatchStream(*position, prefetch=config.data.prefetch)
        self.catalogue: Catalogue | None = getattr(own, "catalogue", None)
        self.offers: list[Batch] = []  # one a micro-batch
        self.ids: list[torch.Tensor] = []  # of the offered puzzles, where they have identifiers
        self.seconds_waited = 0.0

    def advance_to(self, segments: int, seconds: float = 0) -> None:
        """Each fetched batch is presented N_accum times."""
        config = self._config
        if segments // config.train.segments_per_batch < self._next_batch:
            return
        started = time.perf_counter()
        inputs, labels, *ids = next(self._stream)
        if side := config.train.window:
            rng = np.random.default_rng((config.run.seed, _WINDOW_STREAM, self._next_batch))
            windows = [self.task.window(question, side, rng) for question in inputs]
            inputs, labels = map(np.stack, zip(*windows, strict=True))
        first = self._next_batch * config.train.segments_per_batch
        if self.task.reveals and (most := self._schedule.extra_clues(first, seconds)):
            rng = np.random.default_rng((config.run.seed, _CLUE_STREAM, self._next_batch))
            counts = rng.integers(most + 1, size=len(inputs))
            inputs = Puzzles(self.task, inputs, labels).eased(counts, rng).inputs
        self.seconds_waited += time.perf_counter() - started
        key = (config.run.seed, EXPLORATION_STREAM, self._next_batch)
        columns = (inputs, labels, draw_min_segments(key, len(inputs), config.act))
        self.offers = [
            Batch(*(self._to_device(column[piece.start : piece.stop]) for column in columns))
            for piece in self._pieces
        ]
        self.ids = [self._to_device(rows[p.start : p.stop]) for rows in ids for p in self._pieces]
        self._next_batch += 1

    def _to_device(self, rows: np.ndarray) -> torch.Tensor:
        tensor = torch.from_numpy(rows.astype(np.int64))
        if self._device.type == "cuda":
            tensor = tensor.pin_memory()  # a copy from pageable memory may wait for the GPU
        return tensor.to(self._device, non_blocking=True)

    def close(self) -> None:
        self._stream.close()
