"""One optimizer step, and all the state that it changes.

`Trainer.step` is the loop that docs/python.md shows users: take a batch, run the objective, call
backward, and step. It adds ranks, micro-batches, loss scaling, the EMA and snapshots.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial

import torch
from torch import Tensor

from cmm_dist.config.schedule import Schedule
from cmm_dist.config.schema import Config
from cmm_dist.config.slots import lay_out
from cmm_dist.distributed.world import World
from cmm_dist.distributed.zero import Engine, no_loss
from cmm_dist.errors import CmmError
from cmm_dist.model.carry import Batch, Carry
from cmm_dist.model.ends import EMBEDDING
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.objective.balance import AuxiliaryWatch, differentiate_apart, measured_segment
from cmm_dist.objective.segment import Objective
from cmm_dist.storage.checkpoint import Snapshot, sections
from cmm_dist.tasks import Task
from cmm_dist.training.batches import Batches
from cmm_dist.training.optimizer import Ema, LossScale, build_optimizer
from cmm_dist.training.tally import StepReport, StepTally
from cmm_dist.training.task_weights import TaskWeights


@dataclass
class Progress:
    step: int = 0  # optimizer steps applied
    segments: int = 0  # segments run, those of skipped steps too; it fixes the data position
    skipped_steps: int = 0
    seconds: float = 0.0  # on rank 0's clock, over all starts of this run


class Trainer:
    """Here `weights` are those of the loss terms, and the network has `parameters`."""

    def __init__(
        self,
        config: Config,
        world: World,
        network: Network,
        execution: Execution,
        schedule: Schedule,
        snapshot: Snapshot | None = None,
        heartbeat: Callable[[], None] = lambda: None,
        task: Task | None = None,
    ) -> None:
        """`heartbeat` is called after each micro-batch, to show a watchdog that the rank is alive.

        `task` is what the exported model solves, where `network` is for windows of it.
        """
        self.config, self.world, self.execution, self.schedule = config, world, execution, schedule
        self.network = network.to(world.device)
        self.heartbeat = heartbeat
        self.layout = lay_out(config, world.size)
        self.pieces = self.layout.pieces(world.rank)
        self.gather = partial(world.gather, shares=self.layout.shares)
        self.objective = Objective(config, self.layout, self.gather)
        self.progress, self.bad_steps = Progress(), 0
        self.balance = self.objective.balance
        fp16, scaling = execution.dtype == torch.float16, config.engine.loss_scale
        self.scale = LossScale(scaling.initial if fp16 else 1.0, scaling.growth_interval, fp16)
        self.ema = Ema(network.for_puzzles(task or network.task), config.ema)
        self.ema.network.config = config.solve.applied_to(config.model)
        states = execution.state_dtype
        self.carries = [Carry.empty(network, len(piece), states) for piece in self.pieces]
        if snapshot:
            self._restore(snapshot)  # before ZeRO takes the parameters apart
        self.optimizer, self.optimizer_name = build_optimizer(
            network, config.optim, world.device, config.engine.zero_stage
        )
        self.engine = Engine(
            network, self.optimizer, world, config.engine.zero_stage, config.optim.clip_norm
        )
        if snapshot:
            self.engine.load_optimizer_state(snapshot.section("moments"), self.progress.step)
        share, progress = self.layout.shares[world.rank], self.progress
        self.batches = Batches(
            config, share, world.device, progress.segments, lambda: progress.seconds
        )
        self.task_weights = TaskWeights()
        if build := getattr(self.batches.source, "task_weights", None):
            width = network.ends.puzzle_width
            self.task_weights = build(config, width, self.pieces, world, self.gather)
        self._watch = AuxiliaryWatch(config, self.progress.step)

    def step(self, stop: Callable[[], bool], seconds: Callable[[], float]) -> StepReport:
        """N_grad segments, then one update, unless a gradient overflowed on any rank.

        Rank 0's `seconds` and every rank's wish to `stop` ride on the step's all-reduce of metrics.
        """
        progress, n_grad = self.progress, self.config.train.segments_per_step
        frozen = self.schedule.embedding_frozen(progress.segments)
        tally = StepTally(self.balance.weights, n_grad, self.world)
        measured = measured_segment(self.config, progress.step + 1)
        # On the last try before giving up, the terms are taken apart to find the one at fault.
        last_try = 0 < self.bad_steps == self.config.engine.max_bad_steps - 1
        last_try |= self.scale.dynamic and self.scale.value < 2
        for segment in range(1, n_grad + 1):
            batch = next(self.batches)
            for index, piece in enumerate(self.pieces):
                measure = segment == measured or last_try
                loss_of = partial(self._loss, index, batch.part(piece), tally, frozen, measure)
                last = segment == n_grad and index == len(self.pieces) - 1
                self.engine.accumulate(loss_of if piece else no_loss, self.scale.value, last)
                self.heartbeat()
            progress.segments += 1

        overflowed = self.task_weights.overflowed(self.engine.overflowed)
        report = tally.reduce(overflowed, stop(), seconds())
        progress.seconds = report.seconds
        self.scale.update(report.overflowed)
        if report.overflowed:
            self._skip(report)
            return report
        progress.step, self.bad_steps = progress.step + 1, 0
        rate = self.schedule.learning_rate(progress.step, progress.seconds)
        for group in self.optimizer.param_groups:
            # requires_grad = False does not freeze a parameter that ZeRO holds; a rate of 0 does.
            group["lr"] = 0.0 if frozen and group["embedding"] else rate * group.get("share", 1)
        self.engine.step()
        self.task_weights.step(0.0 if frozen else rate)
        self.ema.update(self.engine.state_dict(), progress.step)
        if measured:
            self._watch.note(progress.step, report.weights, report.gradient_norms)
            if self.config.loss.balance.enabled:
                self.balance.update(report.measured_losses, report.gradient_norms)
        return report

    def _loss(
        self,
        index: int,
        batch: Batch,
        tally: StepTally,
        frozen: bool,
        measure: bool,
        parameters: dict[str, Tensor],
    ) -> Tensor:
        """One segment on one micro-batch. Nothing in it waits for the device."""
        if frozen:
            parameters = parameters | {
                # Still in the graph, so that x needs a gradient as before and nothing recompiles.
                name: parameter.detach() + 0 * parameter
                for name, parameter in parameters.items()
                if name in EMBEDDING
            }
        carry = self.carries[index]
        puzzles = self.task_weights.lookup(index, carry.halted, batch)
        recursion = Recursion(self.network, self.execution, parameters)
        unit = self.scale.value / self.config.train.segments_per_step
        outcome = self.objective.segment(recursion, batch, carry, puzzles, unit)
        self.carries[index] = outcome.carry
        tally.add(outcome)
        if not measure:
            return outcome.loss
        weighted = self.objective.weighted(outcome.terms, unit)
        learned = parameters if puzzles is None else parameters | {"puzzles": puzzles}
        gradients, total = differentiate_apart(weighted, learned, self.network.last_shared_layer)
        tally.measure(outcome.terms, gradients, unit)
        return total

    def _skip(self, report: StepReport) -> None:
        self.engine.discard_gradients()
        self.task_weights.discard_gradients()
        self.progress.skipped_steps += 1
        broken = [term for term, loss in report.losses.items() if not math.isfinite(loss)]
        # A scale that is merely too high mends itself, however many halvings that takes.
        self.bad_steps += bool(broken) or not self.scale.dynamic
        if self.scale.collapsed or self.bad_steps >= self.config.engine.max_bad_steps:
            spoiled = [n for n, norm in report.gradient_norms.items() if not math.isfinite(norm)]
            what = (
                f"the loss is NaN or infinite in {', '.join(broken)}"
                if broken
                else f"the gradient is NaN or infinite in {', '.join(spoiled) or 'some term'}"
            )
            how = "the loss scale collapsed" if self.scale.collapsed else "training diverged"
            raise Diverged(f"{how} after step {self.progress.step}: {what}")

    def snapshot(self) -> Snapshot:
        """What a resume needs besides the task's own weights, whole on every rank. A collective."""
        parts = [carry.state_dict() for carry in self.carries]
        carry = {name: self.gather(torch.cat([part[name] for part in parts])) for name in parts[0]}
        tensors = sections(
            weights=self.engine.state_dict(),  # the checkpoint's name for the parameters
            moments=self.engine.optimizer_state(),  # and its name for the optimizer state
            ema=self.ema.network.state_dict(),
            carry=carry,
            slots=self.task_weights.slot_state(),
        )
        state = {
            "progress": asdict(self.progress),
            "balance": self.balance.state_dict(),
            "loss_scale": asdict(self.scale),
        }
        return Snapshot(tensors, state)

    def _restore(self, snapshot: Snapshot) -> None:
        self.network.load_state_dict(snapshot.section("weights"))
        self.ema.network.load_state_dict(snapshot.section("ema"))
        self.progress = Progress(**snapshot.state["progress"])
        self.balance.load_state_dict(snapshot.state["balance"])
        scale = snapshot.state["loss_scale"]
        if scale["dynamic"] and self.scale.dynamic:
            self.scale.value, self.scale.clean_steps = scale["value"], scale["clean_steps"]
        stored = snapshot.section("carry")
        for carry, piece in zip(self.carries, self.pieces, strict=True):
            carry.load_state_dict({n: rows[piece.start : piece.stop] for n, rows in stored.items()})


class Diverged(CmmError):
    pass
