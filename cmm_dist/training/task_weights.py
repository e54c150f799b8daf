"""Weights that a task learns beside the network, outside DeepSpeed, the optimizer and the EMA."""

from pathlib import Path

from torch import Tensor

from cmm_dist.model.carry import Batch
from cmm_dist.storage.checkpoint import Snapshot
from cmm_dist.storage.embeddings import Embeddings


class TaskWeights:
    """What the trainer asks of such weights. Most tasks have none, and get this class as it is.

    A task that has some gives its stream of batches a method `task_weights`, which builds them.
    """

    live: object = None
    """What evaluation takes as the model's `embeddings`, without a copy."""

    def load(self, checkpoint: Path | None, snapshot: Snapshot | None) -> None:
        """Takes the values of the checkpoint, or else those of `run.init_from`. A collective."""

    def lookup(self, micro_batch: int, halted: Tensor, batch: Batch) -> Tensor | None:
        """The embeddings, [B, width], of the puzzles that the slots hold once they are refilled."""
        return None

    def overflowed(self, in_network: Tensor) -> Tensor:
        """Whether a gradient is not finite, either here or, as `in_network` says, there."""
        return in_network

    def step(self, learning_rate: float) -> None:
        """Applies the gradients of the step. The rate is the network's. A collective."""

    def discard_gradients(self) -> None:
        """Forgets the gradients of a step that is skipped."""

    def slot_state(self) -> dict[str, Tensor]:
        """What a checkpoint must keep for each slot. A collective."""
        return {}

    def copy(self) -> Embeddings | None:
        """A copy on the host, to be exported with the model."""
        return None
