"""The endless stream of training batches.

Shards hold the training puzzles in layers: all of them as given, then the first variant of each,
and so on. A pass over the data takes the layers in random order, so an epoch has one variant of
each puzzle. Within a layer it takes the records in random order, a window of them at a time, and
shuffles the window's puzzles.

Every shuffle is seeded by its own position, and the manifest has the size of every record. Any
batch can therefore be found by arithmetic, without reading those before it.
"""

import itertools
import queue
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.shards.manifest import Record, Shard, check_shard, read_manifest
from cmm_dist.data.shards.tars import read_record
from cmm_dist.errors import UserError

WINDOW_RECORDS = 16

Batch = tuple[np.ndarray, np.ndarray]


class BatchStream:
    """Global batches `start`, `start + 1`, ... as (inputs, labels), uint8 [batch_size, S] each."""

    def __init__(
        self, folder: Path | str, batch_size: int, seed: int, start: int = 0, prefetch: int = 4
    ) -> None:
        if batch_size < 1 or start < 0:
            raise ValueError(f"no batch {start} of size {batch_size}")
        self._folder, self._seed = Path(folder), seed % 2**64
        manifest = read_manifest(folder)
        self._task, self._total = manifest.task, manifest.count("train")
        if not self._total:
            raise UserError(f"{folder} has no train puzzles; build it with `cmm shards --train`")
        for shard in manifest.shards:
            check_shard(self._folder, shard, content=False)
        by_variant = itertools.groupby(manifest.records("train"), lambda entry: entry[1].variant)
        self._layers = [list(records) for _, records in by_variant]

        # Here and not in the thread: webdataset imports torch, and two threads that import it at
        # once can each see half of it.
        import webdataset  # noqa: F401

        self._ready: queue.Queue[Batch | Exception] = queue.Queue(max(prefetch, 1))
        self._closed = threading.Event()
        self._failure: Exception | None = None
        self._thread = threading.Thread(
            target=self._fill, args=(batch_size, start), name="cmm-batches", daemon=True
        )
        self._thread.start()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Batch:
        if self._closed.is_set():
            raise StopIteration
        item = self._failure or self._ready.get()
        if isinstance(item, Exception):
            self._failure = item
            raise item
        return item

    def close(self) -> None:
        self._closed.set()
        while self._thread.is_alive():
            # Make room, since the thread may be waiting to hand over a batch.
            if not self._ready.empty():
                self._ready.get()
            self._thread.join(0.01)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _fill(self, batch_size: int, start: int) -> None:
        try:
            parts, missing = [], batch_size
            for window in self._shuffled(start * batch_size):
                while len(window):
                    parts.append(window[:missing])
                    window, missing = window[missing:], missing - len(parts[-1])
                    if not missing:
                        batch = Puzzles.join(parts)
                        assert batch.labels is not None
                        self._ready.put((batch.inputs, batch.labels))
                        parts, missing = [], batch_size
                    if self._closed.is_set():
                        return
        except Exception as error:
            self._ready.put(error)

    def _shuffled(self, position: int) -> Iterator[Puzzles]:
        """The stream from its `position`-th puzzle on, a window at a time."""
        first_pass, skip = divmod(position, self._total)
        for number in itertools.count(first_pass):
            for index, window in enumerate(self._windows(number)):
                length = sum(record.puzzles for _, record in window)
                if skip < length:
                    blocks = [read_record(self._folder, self._task, *entry) for entry in window]
                    order = np.random.default_rng([number, index + 1, self._seed])
                    yield Puzzles.join(blocks)[order.permutation(length)[skip:]]
                skip = max(skip - length, 0)

    def _windows(self, number: int) -> Iterator[list[tuple[Shard, Record]]]:
        rng = np.random.default_rng([number, 0, self._seed])
        for layer in rng.permutation(len(self._layers)):
            records = self._layers[layer]
            windows = -(-len(records) // WINDOW_RECORDS)
            for window in np.array_split(rng.permutation(len(records)), windows):
                yield [records[index] for index in window]
