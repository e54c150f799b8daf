"""The work of `cmm eval`: from a model's name and the data's to the report."""

import copy
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

from cmm_dist import __version__
from cmm_dist.config.schema import Advice
from cmm_dist.evaluation import rows, runtime
from cmm_dist.evaluation.driver import Ranks, drive
from cmm_dist.evaluation.dynamics import measure_dynamics
from cmm_dist.evaluation.evaluate import expected_segments
from cmm_dist.evaluation.journal import Journal
from cmm_dist.evaluation.options import Options
from cmm_dist.evaluation.protocol import Protocol, choose_protocol
from cmm_dist.evaluation.scorer import scorer_class, scorer_for
from cmm_dist.log import log
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Recursion
from cmm_dist.storage.card import Card
from cmm_dist.storage.model_folder import load_with_embeddings

Bar = Callable[[str, float | None], AbstractContextManager[Callable[[float], None]]]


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
            | {"act": self.network.act.model_dump(), "code": card.code_now()}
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


class _Assessor:
    """Rank 0's share. All that can be refused is read before any work is done."""

    def __init__(self, model: str, data: str, options: Options) -> None:
        if options.rows:
            rows.require_writable(options.rows)
        network, card, table = load_with_embeddings(model)
        options.require_fit(network.task.few_shot)
        advice = card.solve
        if not scorer_class(
            network.task
        ).follows_advice:  # then it only says how noisy restarts are
            noise = advice.noise if (options.restarts or 1) > 1 else None
            advice = Advice(noise=noise, noise_kind=advice.noise_kind)
        protocol = choose_protocol(
            network.config, advice, options.segments, options.restarts, options.noise, options.seed
        )
        self.scorer = scorer_for(
            network, protocol, options, options.dynamics * options.dynamics_limit
        )
        self.scorer.open(data, table, model)
        network = self.scorer.network
        # Of a copy: tensors that are sent from our GPU would arrive on the same one.
        recursion = runtime.prepare(copy.deepcopy(network), options.device, options.precision)
        slots = options.batch_size or runtime.default_slots(recursion)
        segments = expected_segments(protocol, options.early_stop)
        recursion, self.parts = runtime.compile_if_it_pays(
            recursion, self.scorer.parts(slots), options.compile, segments, slots
        )
        self.work = Work(network, runtime.describe_execution(recursion), protocol, slots)
        choices = options.model_dump(include={"split", "limit", "early_stop"})
        choices["rows"] = bool(options.rows)
        self.journal = self.work.journal(card, data, keep=self.scorer.keep, **choices)
        if self.journal.earlier:
            log.info(f"going on with the evaluation in {self.journal.path}")
        self._about = about_model(model, network, card) | self.work.execution

    def report(self, recursion: Recursion, bar: Bar) -> dict[str, Any]:
        scorer = self.scorer
        report = self._about | {"seconds": self.journal.seconds} | scorer.report()
        if scorer.options.rows:
            rows.write_rows(scorer.options.rows, scorer.rows())
        if scorer.options.dynamics:
            with bar("measuring the dynamics", 1) as advance:
                puzzles, segments = scorer.sample()[0], scorer.protocol.segments
                report["dynamics"] = measure_dynamics(
                    recursion, puzzles, segments, on_progress=advance
                )
        self.journal.remove()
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
    main = _Assessor(model, data, options) if ranks.rank == 0 else None
    settled = ranks.on_main(lambda: (main.work, main.scorer.keep) if main else None)
    assert settled
    (work, keep), bar = settled, bar if bar and main else no_bar
    recursion = work.on(options.device)
    scorer = main.scorer if main else scorer_for(work.network, work.protocol, options, keep)
    parts, journal = (main.parts, main.journal) if main else ((), None)
    with _saying_things_once(), bar("evaluating", scorer.questions or options.limit) as show:
        drive(recursion, scorer, parts, work.slots, ranks, between_parts, show, journal)
    return main.report(recursion, bar) if main else {}
