"""The stream of training batches. It depends on the seed and the position, and not on the ranks."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Self

import numpy as np
import torch

from cmm_dist.config.schedule import Schedule
from cmm_dist.config.schema import Config
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers.reader import reader_for
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.data.shards.remote import fetch_shards, shard_folder
from cmm_dist.data.shards.stream import BatchStream
from cmm_dist.model.carry import Batch, draw_min_segments
from cmm_dist.model.noise import Stream
from cmm_dist.training.checks import training_manifest


def batches(config: Config) -> Iterator[Batch]:
    """One batch for each segment of the run, on the CPU, until the run would end."""
    schedule = Schedule(config, training_manifest(config).base_puzzles)
    fetch_shards(config.data.path)

    def until_finished() -> Iterator[Batch]:
        started, per_step = time.monotonic(), config.train.segments_per_step

        def seconds() -> float:
            return time.monotonic() - started

        with closing(Batches(config, range(config.train.batch_size), seconds=seconds)) as stream:
            while True:
                yield from (next(stream) for _ in range(per_step))
                if schedule.finished(stream.segment // per_step, stream.segment, seconds()):
                    return

    return until_finished()


class Batches:
    """An endless iterator with one batch for each segment, cut to the rows of `slots`."""

    def __init__(
        self,
        config: Config,
        slots: range,
        device: torch.device | None = None,
        segment: int = 0,
        seconds: Callable[[], float] = lambda: 0.0,
    ) -> None:
        """The stream starts after `segment` segments. `seconds` gives the training time so far."""
        self._config, self._slots, self._seconds = config, slots, seconds
        self._device = device or torch.device("cpu")
        folder = shard_folder(config.data.path)
        manifest = read_manifest(folder)
        self.task, self._schedule = manifest.task, Schedule(config, manifest.base_puzzles)
        first = segment // config.train.segments_per_batch
        position = (folder, config.train.batch_size, config.run.seed, first)
        own = reader_for(self.task).stream(*position, slots)
        self.source = own or BatchStream(*position, prefetch=config.data.prefetch)
        self.segment, self.seconds_waited = segment, 0.0
        self._batch: Batch | None = None

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Batch:
        """Each batch that is fetched is offered for `train.segments_per_batch` segments."""
        number, repeat = divmod(self.segment, self._config.train.segments_per_batch)
        if not (repeat and self._batch):
            self._batch = self._fetch(number)
        self.segment += 1
        return self._batch._replace(segment=self.segment - 1)

    def _fetch(self, number: int) -> Batch:
        config, started = self._config, time.perf_counter()
        inputs, labels, *ids = next(self.source)
        if side := config.train.window:
            rng = np.random.default_rng((config.run.seed, Stream.WINDOW, number))
            windows = [self.task.window(question, side, rng) for question in inputs]
            inputs, labels = map(np.stack, zip(*windows, strict=True))
        first = number * config.train.segments_per_batch
        if self.task.reveals and (most := self._schedule.extra_clues(first, self._seconds())):
            rng = np.random.default_rng((config.run.seed, Stream.CLUES, number))
            counts = rng.integers(most + 1, size=len(inputs))
            inputs = Puzzles(self.task, inputs, labels).eased(counts, rng).inputs
        self.seconds_waited += time.perf_counter() - started
        key = (config.run.seed, Stream.EXPLORATION, number)
        return Batch(
            self._own_rows(inputs),
            self._own_rows(labels),
            self._own_rows(draw_min_segments(key, len(inputs), config.act)),
            self._slots.start,
            ids=self._own_rows(ids[0]) if ids else None,
        )

    def _own_rows(self, rows: np.ndarray) -> torch.Tensor:
        tensor = torch.from_numpy(rows[self._slots.start : self._slots.stop].astype(np.int64))
        if self._device.type == "cuda":
            tensor = tensor.pin_memory()  # a copy from pageable memory may wait for the GPU
        return tensor.to(self._device, non_blocking=True)

    def close(self) -> None:
        self.source.close()
