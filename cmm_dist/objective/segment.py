"""One segment of training: runs the network on a batch, and adds up the terms of `terms.py`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cmm_dist import plugins
from cmm_dist.config.schema import Config, Term
from cmm_dist.config.slots import Layout, lay_out
from cmm_dist.errors import UserError
from cmm_dist.model import hardware
from cmm_dist.model.carry import Batch, Carry
from cmm_dist.model.compiling import fusing
from cmm_dist.model.network import Network
from cmm_dist.model.noise import Draws, Stream
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.model.rules import State
from cmm_dist.model.trial import made_up_cells, made_up_embeddings
from cmm_dist.objective.balance import Balance, ByTerm, differentiate_apart, measured_segment
from cmm_dist.tasks.base import PADDING, Task

Gather = Callable[[Tensor], Tensor]  # from the rows of this rank's slots to the rows of all slots


class Outcome(NamedTuple):
    """The result of one segment. On several ranks, the losses add up to the batch's means."""

    loss: Tensor  # the weighted sum of the terms
    terms: dict[Term, Tensor]  # each term's mean, before its weight
    solved: Tensor  # bool [B]
    carry: Carry  # to pass to the next segment


class Objective:
    """The training loss. `objective(network, batch, carry)` runs one segment.

    The call returns an `Outcome` with the loss and the carry for the next call. It also adapts
    `weights` by AlgGradNorm if `loss.balance.enabled` is set. The trainer calls the method
    `segment` instead, and adapts the weights from the gradients of all ranks.
    """

    def __init__(
        self, config: Config, layout: Layout | None = None, gather: Gather = lambda rows: rows
    ) -> None:
        if not isinstance(config, Config):
            raise UserError(f"Objective takes what cmm_dist.load_config returns, not {config!r}")
        self.config, self.layout, self.gather = config, layout or lay_out(config, 1), gather
        self.balance = Balance(config.loss)
        self._measurement: tuple[ByTerm, ByTerm] | None = None  # until its step has ended

    @property
    def weights(self) -> dict[Term, float]:
        """The present weight of each loss term, by name."""
        return self.balance.weights

    def __call__(self, network: Network, batch: Batch, carry: Carry | None = None) -> Outcome:
        """Run one segment. `batch` comes from `cmm_dist.batches`, and `carry` from the previous
        call's result, or is None in the first call."""
        self._require_fit(network, batch)
        device = next(network.parameters()).device
        execution = _own_loop_execution(self.config, device)
        carry = carry or Carry.empty(network, len(batch.inputs), execution.state_dtype)
        outcome = self.segment(Recursion(network, execution), batch.to(device), carry)
        if self.config.loss.balance.enabled and torch.is_grad_enabled():
            self._rebalance(network, outcome.terms, batch.segment)
        return outcome

    def segment(
        self,
        recursion: Recursion,
        batch: Batch,
        carry: Carry,
        embeddings: Tensor | None = None,
        scale: float = 1.0,
    ) -> Outcome:
        """`embeddings` are those of a few-shot task's puzzles. `scale` multiplies the loss."""
        config = self.config
        key = (config.run.seed, Stream.NOISE, batch.segment)
        draws = Draws(key, batch.slots, self.layout.total, _generator_device(batch.inputs))

        # Slots that have halted take a new puzzle and start from the first state.
        carry = carry.refill(batch)
        recursion = recursion.seeing(carry.inputs)
        x = recursion.embed(carry.inputs, embeddings)
        before = carry.state.replace_where(carry.halted, recursion.initial(x))

        previous, after = recursion.last_two_states(before, x, draws, training=True)
        logits, halting = recursion.read(after.z_h)
        solved, labels = self._judge(recursion.network.task, carry, logits.argmax(-1))
        carry = carry._replace(state=before)
        carry = carry.advance(after, halting, batch, config.act, x, logits, previous)

        segment = SupervisedSegment(
            inputs=carry.inputs,
            labels=labels,
            x=x,
            before=before,
            previous=previous,
            after=after,
            logits=logits,
            halting=halting,
            solved=solved,
            is_last=carry.segments >= config.act.max_segments,
            segments=carry.segments,
            recursion=recursion,
            draws=draws,
            slots=batch.slots,
            config=config,
            layout=self.layout,
            gather=self.gather,
            puzzles=embeddings,
        )
        with fusing(recursion.execution.compile_terms):
            terms = {term: self._mean(term, segment) for term in config.loss.active}
        loss = torch.stack(list(self.weighted(terms, scale).values())).sum()
        return Outcome(loss, terms, solved, carry)

    def weighted(self, terms: Mapping[Term, Tensor], scale: float) -> dict[Term, Tensor]:
        return {term: scale * weight * terms[term] for term, weight in self.weights.items()}

    def _judge(self, task: Task, carry: Carry, answers: Tensor) -> tuple[Tensor, Tensor]:
        """Which slots are solved, and their labels. An answer that the checker accepts becomes
        the label, so that a puzzle with several solutions is not pulled away from a valid one."""
        unscored = carry.labels == PADDING
        if not self._uses_checker(task):
            return ((answers == carry.labels) | unscored).all(1), carry.labels
        boards: list[Any] = [carry.inputs, answers]
        if not task.checks_tensors:  # this waits for the device
            boards = [tokens.cpu().numpy().astype(task.token_type) for tokens in boards]
        solved = torch.as_tensor(task.check(*boards), dtype=torch.bool, device=answers.device)
        return solved, torch.where(solved[:, None] & ~unscored, answers, carry.labels)

    def _uses_checker(self, task: Task) -> bool:
        asked = self.config.train.solved_by == "checker"
        if asked and not task.has("check"):
            raise UserError(f"the task {task.name} has no checker; use train.solved_by=label")
        return asked or not task.needs_labels

    def _mean(self, term: Term, segment: "SupervisedSegment") -> Tensor:
        """These slots' share of the term's mean over the whole batch."""
        options = (self.config.loss.options.model_extra or {}).get(term, {})
        values = plugins.find("loss", term)(segment, **options)
        if not isinstance(values, Tensor) or values.shape != segment.solved.shape:
            found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise UserError(
                f"the loss term {term} must return one value for each puzzle, a tensor of shape "
                f"{list(segment.solved.shape)}, and returned {found}; the objective takes the mean"
            )
        if torch.is_grad_enabled() and not values.requires_grad:
            raise UserError(f"the loss term {term} has no gradient, so nothing would learn from it")
        return values.float().sum() / self.layout.total

    def _rebalance(self, network: Network, terms: Mapping[Term, Tensor], number: int) -> None:
        """Measures the segment that the trainer would, and updates the weights after its step."""
        step, place = divmod(number, self.config.train.segments_per_step)
        if place + 1 == measured_segment(self.config, step + 1):
            name = network.last_shared_layer
            if not (layer := network.get_parameter(name)).requires_grad:
                raise UserError(
                    f"AlgGradNorm measures gradients at {name}, which is frozen; "
                    "set loss.balance.enabled=false"
                )
            norms = differentiate_apart(terms, {name: layer}, name)[0].double().norm(dim=1)
            losses = {term: value.item() for term, value in terms.items()}
            self._measurement = losses, dict(zip(terms, norms.tolist(), strict=True))
        if self._measurement and place + 1 == self.config.train.segments_per_step:
            self.balance.update(*self._measurement)
            self._measurement = None

    def _require_fit(self, network: Network, batch: Batch) -> None:
        if not isinstance(network, Network):
            raise UserError(f"the objective takes `model.network`, not a {type(network).__name__}")
        if not isinstance(batch, Batch):
            found = type(batch).__name__
            raise UserError(f"the objective takes a batch from cmm_dist.batches, not a {found}")
        if list(batch.inputs.shape) != (wanted := [self.layout.total, network.task.seq_len]):
            raise UserError(
                f"the batch has the shape {list(batch.inputs.shape)}, but train.batch_size and a "
                f"model of {network.task} need {wanted}; make all three from the same config"
            )


def _generator_device(like: Tensor) -> torch.device:
    """The `meta` device, on which dry runs count work, has no random generator."""
    return torch.device("cpu") if like.is_meta else like.device


def _own_loop_execution(config: Config, device: torch.device) -> Execution:
    """Choose as the trainer would, but without fp16 and without deciding whether to compile."""
    engine = config.engine
    if engine.precision == "fp16":
        raise UserError(
            "fp16 needs the loss scaling of `cmm train`; in your own loop, use "
            "engine.precision=fp32 or bf16"
        )
    precision = hardware.choose_precision(engine.precision, device)
    dtype = hardware.DTYPES["fp32" if precision == "fp16" else precision]
    return Execution.of_training(engine, dtype, engine.compile is True, device.type == "cuda")


@dataclass(frozen=True)
class SupervisedSegment:
    """What a loss term gets: a finished segment of B slots, and the means to run the network."""

    inputs: Tensor  # int64 [B, cells]
    labels: Tensor  # int64 [B, cells]; padding, 0, is not scored
    x: Tensor  # [B, S, D]
    before: State  # at the segment's start
    previous: State  # one cycle before its end
    after: State  # at its end
    logits: Tensor  # float32 [B, cells, vocabulary]
    halting: Tensor  # float32 [B, 2]
    solved: Tensor  # bool [B]
    is_last: Tensor  # bool [B]: this was segment N_super
    segments: Tensor  # int64 [B]: spent on the puzzle, this one included
    recursion: Recursion
    draws: Draws
    slots: range
    config: Config
    layout: Layout
    gather: Gather
    puzzles: Tensor | None = None  # a few-shot task's puzzle embeddings, [B, width]

    @property
    def z_h(self) -> Tensor:
        return self.after.z_h

    @property
    def z_l(self) -> Tensor:
        return self.after.z_l

    @property
    def state(self) -> State:
        """The state at the segment's end, in the form that `step` and `read` take."""
        return self.after.extended(x=self.x, inputs=self.inputs)

    def start(self, tokens: Tensor) -> State:
        """Return the first state of the puzzles `tokens`, int64 [B, cells]."""
        return self._uncompiled.start(tokens, self.puzzles)

    def step(self, state: State, noise: float = 0.0) -> State:
        """Return the state after one more cycle. With noise, `state` must hold all B slots."""
        if noise and len(state.z_h) != len(self.slots):
            raise UserError("a loss term can step with noise only on all of its segment's puzzles")
        return self._uncompiled.step(state, noise, self.draws)

    def read(self, state: State) -> Tensor:
        """Return the state's logits, float32 [B, cells, vocabulary]."""
        return self._uncompiled.logits(state)

    @cached_property
    def _uncompiled(self) -> Recursion:
        """Compiled and checkpointed calls support neither torch.func nor second derivatives."""
        execution = self.recursion.execution
        plain = Execution(execution.dtype, fp32_states=execution.fp32_states)
        return Recursion(self.recursion.network, plain, self.recursion.parameters)

    def at_z(self, rows: slice) -> State:
        return self.after.select(rows)

    def at_x(self, rows: slice) -> State:
        return State(self.x[rows], self.recursion.initial(self.x[rows]).z_l)

    def on(self, rows: slice, recursion: Recursion | None = None) -> Recursion:
        """The recursion, for the states of some slots."""
        return (recursion or self.recursion).seeing(self.inputs[rows])

    def sampled(self, term: Callable[[slice], Tensor]) -> Tensor:
        """Compute `term` on every `loss.aux_stride`-th slot only, scaled to keep the mean."""
        stride, total = self.config.loss.aux_stride, self.layout.total
        rows = slice(-self.slots.start % stride, None, stride)
        nothing = 0 * self.halting[:, 0]  # still in the graph, as AlgGradNorm needs
        if not self.slots[rows]:
            return nothing
        values = term(rows) * (total / math.ceil(total / stride))
        return nothing.slice_scatter(values, 0, rows.start, None, stride)


class DryRun(Objective):
    """The objective on made-up puzzles and with no other rank, to try or to count its work."""

    def __init__(
        self,
        config: Config,
        layout: Layout,
        slots: range,
        network: Network,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        """`dtype` is that of the states."""
        super().__init__(config, layout, self._repeat)
        self.carry = Carry.empty(network, len(slots), dtype)
        cells = made_up_cells(network.task, len(slots), device)
        self._batch = Batch(cells, cells.flip(1), self.carry.segments, slots.start)
        self._embeddings = made_up_embeddings(network, len(slots), device)

    def run(self, recursion: Recursion) -> Outcome:
        return self.segment(recursion, self._batch, self.carry, self._embeddings)

    def _repeat(self, rows: Tensor) -> Tensor:
        return rows[torch.arange(self.layout.total, device=rows.device) % len(rows)].contiguous()

    def _uses_checker(self, task: Task) -> bool:
        return False  # no checker could read made-up puzzles
