"""The work of `cmm eval`: from a model's name and the data's to the report.

Rank 0 alone reads both. It cuts the puzzles into parts whose size does not depend on the number of
ranks, and each part is scored by itself. A puzzle thus shares its batch with the same others, and
meets the same rounding, on any number of ranks and after any restart.
"""

import copy
import logging
import typing
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cmm_dist import __version__
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers.sources import open_puzzles, splits_in
from cmm_dist.data.shards.remote import fetch_shards, is_url
from cmm_dist.errors import UserError
from cmm_dist.inference import runtime
from cmm_dist.inference.dynamics import measure_dynamics
from cmm_dist.inference.evaluate import (
    Counts,
    expected_segments,
    in_lockstep,
    score_puzzles,
    summarise,
)
from cmm_dist.inference.journal import Journal, key_of
from cmm_dist.inference.options import Options
from cmm_dist.inference.protocol import Protocol, choose_protocol
from cmm_dist.log import log
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Recursion
from cmm_dist.settings.schema import Advice
from cmm_dist.storage.card import Card
from cmm_dist.storage.model_folder import load_with_card
from cmm_dist.tasks import Task

T = TypeVar("T")
Bar = Callable[[str, float | None], AbstractContextManager[Callable[[float], None]]]
# Where puzzles leave one by one, a part ends on a batch that is not full. This keeps that rare.
_BATCHES_A_PART = 16


class Ranks(typing.Protocol):
    """As `engine.world.World`."""

    @property
    def rank(self) -> int: ...
    @property
    def size(self) -> int: ...
    def on_main(self, action: Callable[[], T]) -> T: ...
    def collect(self, own: T) -> list[T]: ...


class Alone:
    """The ranks, where there is one."""

    rank, size = 0, 1

    def on_main(self, action: Callable[[], T]) -> T:
        return action()

    def collect(self, own: T) -> list[T]:
        return [own]


def no_bar(what: str, total: float | None) -> AbstractContextManager[Callable[[float], None]]:
    return nullcontext(lambda done: None)


class Work(NamedTuple):
    """What rank 0 has settled for all."""

    network: Network
    execution: dict[str, str | bool]  # as `runtime.describe_execution` gives it
    protocol: Protocol
    slots: int

    def on(self, device: str | None) -> Recursion:
        recursion = runtime.prepare(self.network, device, str(self.execution["precision"]))
        return runtime.variant(recursion, compile=self.execution["compiled"])

    def journal(self, card: Card, data: str, **choices: Any) -> Journal:
        """`choices` is whatever else a part's result depends on."""
        return Journal(
            {"version": __version__, "weights": card.checksum, "data": data, "slots": self.slots}
            | {"model": self.network.config.model_dump(), **vars(self.protocol), **self.execution}
            | choices
        )


def about_model(model: str, network: Network, card: Card) -> dict[str, Any]:
    """The first keys of every report."""
    return {
        "model": model,
        "parameters": network.parameter_count(),
        "trained_on": card.notes.get("source"),
        "task": card.task,
        "size": network.task.size,
    }


def _parts(blocks: Iterable[Puzzles], size: int) -> Iterator[Puzzles]:
    held: list[Puzzles] = []
    for block in blocks:
        while len(block):
            missing = size - sum(map(len, held))
            held.append(block[:missing])
            if len(block) >= missing:
                yield Puzzles.join(held)
                held = []
            block = block[missing:]
    if held:
        yield Puzzles.join(held)


class _Dealer:
    """Rank 0's share: it reads, deals out what is not scored yet, and adds up."""

    def __init__(self, model: str, data: str, options: Options) -> None:
        self._model, self._options = model, options
        network, self._card = load_with_card(model)
        # A model's advice never changes the default protocol; it only says how noisy restarts are.
        own = self._card.solve
        noise = own.noise if (options.restarts or 1) > 1 else None
        advice = Advice(noise=noise, noise_kind=own.noise_kind)
        protocol = choose_protocol(
            network.config, advice, options.segments, options.restarts, options.noise, options.seed
        )
        self._open(data, network.takes)
        network = network.for_puzzles(self._source.task)
        self._followed: list[Puzzles] = []
        self.recursion, blocks = runtime.compile_if_it_pays(
            # Of a copy: tensors that are sent from our GPU would arrive on the same one.
            runtime.prepare(copy.deepcopy(network), options.device, options.precision),
            self._keeping_the_first(),
            options.compile,
            expected_segments(protocol, options.early_stop),
            options.batch_size,
        )
        slots = options.batch_size or runtime.default_slots(self.recursion)
        self.work = Work(network, runtime.describe_execution(self.recursion), protocol, slots)
        choices = options.model_dump(include={"split", "limit", "early_stop"})
        self._journal = self.work.journal(self._card, data, **choices)
        batches = 1 if in_lockstep(protocol, options.early_stop) else _BATCHES_A_PART
        self._counts, self.done = Counts(), 0
        self._waiting = self._unscored(_parts(blocks, batches * slots))
        self._dealt: list[tuple[str, Puzzles]] = []

    def _open(self, data: str, task: Task | str) -> None:
        options, split = self._options, self._options.split or "test"
        path = fetch_shards(data, [split]) if is_url(data) else Path(data)
        self._split = split if splits_in(path) else None
        if options.split and not self._split and path.exists():
            raise UserError(f"{data} has no splits to choose from; leave out --split")
        self._source = open_puzzles(
            path,
            split=split,
            labelled=True,
            limit=options.limit,
            skip_bad=options.skip_bad,
            task=task,
        )

    def _keeping_the_first(self) -> Iterator[Puzzles]:
        wanted = self._options.dynamics_limit if self._options.dynamics else 0
        for block in self._source:
            if wanted > 0:
                self._followed.append(block[:wanted])
                wanted -= len(block)
            yield block

    def _unscored(self, parts: Iterable[Puzzles]) -> Iterator[tuple[str, Puzzles]]:
        if self._journal.earlier:
            log.info(f"going on with the evaluation in {self._journal.path}")
        for part in parts:
            if earlier := self._journal.earlier.get(key := key_of(vars(part).values())):
                self._add(part, earlier)
            else:
                yield key, part

    def deal(self, ranks: int) -> list[Puzzles]:
        self._dealt = list(islice(self._waiting, ranks))
        return [part for _, part in self._dealt]

    def take(self, scored: list[list[Any]]) -> None:
        for (key, part), counts in zip(self._dealt, scored, strict=False):
            self._journal.add(key, counts)
            self._add(part, counts)

    def _add(self, part: Puzzles, counts: list[Any]) -> None:
        self._counts.add(Counts.from_lists(counts))
        self.done += len(part)

    def report(self, bar: Bar) -> dict[str, Any]:
        network, protocol = self.recursion.network, self.work.protocol
        early_stop = self._options.early_stop
        report = {
            **about_model(self._model, network, self._card),
            "source": self._source.source,
            "split": self._split,
            "skipped": self._source.skipped,
            **vars(protocol),
            "early_stop": early_stop,
            **self.work.execution,
            "seconds": self._journal.seconds,
            **summarise(self._counts, network.task, protocol, early_stop),
        }
        if self._options.dynamics:
            with bar("measuring the dynamics", 1) as advance:
                report["dynamics"] = measure_dynamics(
                    self.recursion,
                    Puzzles.join(self._followed),
                    protocol.segments,
                    on_progress=advance,
                )
        self._journal.remove()
        return report


@contextmanager
def _saying_things_once() -> Iterator[None]:
    """Each part is a search of its own, and would repeat its warnings."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.getMessage() not in said
        said.add(record.getMessage())
        return new

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


def assess(
    model: str,
    data: str,
    options: Options,
    ranks: Ranks,
    bar: Bar | None = None,
    between_parts: Callable[[], None] = lambda: None,
) -> dict[str, Any]:
    """The report on rank 0, and nothing on the others. A collective."""
    dealer = _Dealer(model, data, options) if ranks.rank == 0 else None
    work = ranks.on_main(lambda: dealer.work if dealer else None)
    assert work
    recursion = work.on(options.device)
    bar = bar if bar and dealer else no_bar
    with _saying_things_once(), bar("evaluating", options.limit) as show:

        def on_progress(own: int) -> None:
            show((dealer.done if dealer else 0) + own)

        while parts := ranks.on_main(lambda: dealer.deal(ranks.size) if dealer else []):
            own = parts[ranks.rank : ranks.rank + 1]
            counts = score_puzzles(
                recursion, own, work.protocol, options.early_stop, work.slots, on_progress
            )
            scored = ranks.collect(counts.to_lists())
            if dealer:
                dealer.take(scored)
            between_parts()
    return dealer.report(bar) if dealer else {}
