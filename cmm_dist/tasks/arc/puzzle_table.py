"""Puzzle embeddings in training: a vector for each identifier, learned by sign-SGD.

The table is not a parameter, so DeepSpeed, the optimizer and the EMA never see it. Every rank holds
all of it. Each segment differentiates a copy of its slots' rows, and a step exchanges those
gradients.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cmm_dist.config.schema import Config
from cmm_dist.data.catalogue import NO_TASK, Catalogue
from cmm_dist.distributed.world import World
from cmm_dist.model.carry import Batch
from cmm_dist.storage.checkpoint import Snapshot
from cmm_dist.storage.embeddings import Embeddings, read_embeddings
from cmm_dist.storage.model_folder import load_with_embeddings
from cmm_dist.training.task_weights import TaskWeights
from cmm_dist.utils.log import log

_ROWS_AT_ONCE = 2**14


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _ROWS_AT_ONCE) for start in range(0, count, _ROWS_AT_ONCE))


def sign_step(table: Tensor, ids: Tensor, gradients: Tensor, rate: float, decay: float) -> None:
    """Each row among `ids` shrinks, and moves against the sign of the sum of its `gradients`."""
    # On the host: a GPU adds in no fixed order, and the ranks must all get the same signs.
    rows, places = ids.cpu().unique(return_inverse=True)
    sums = torch.zeros(len(rows), table.shape[1]).index_add_(0, places, gradients.cpu())
    rows, signs = rows.to(table.device), sums.sign().to(table.device)
    table[rows] = (table[rows] * (1 - rate * decay)).sub_(signs, alpha=rate)


class PuzzleTable(TaskWeights):
    def __init__(
        self,
        catalogue: Catalogue,
        config: Config,
        width: int,
        pieces: Sequence[range],
        world: World,
        gather: Callable[[Tensor], Tensor],
    ) -> None:
        """`gather` leads from a rank's share of rows to all slots' rows."""
        self.catalogue, self._pieces, self._world, self._gather = catalogue, pieces, world, gather
        self._config, self.live = config, self
        self.vectors = torch.zeros(len(catalogue), width, device=world.device)
        self._used = torch.zeros(len(catalogue), dtype=torch.bool, device=world.device)
        # By micro-batch: the identifier in each slot, and the rows that this step's segments have
        # used.
        self._slots = [torch.zeros(len(p), dtype=torch.int64, device=world.device) for p in pieces]
        self._drawn: list[list[tuple[Tensor, Tensor]]] = [[] for _ in pieces]

    def load(self, checkpoint: Path | None, snapshot: Snapshot | None) -> None:
        if checkpoint and snapshot:
            ids = snapshot.section("slots")["ids"].to(self._world.device)
            self._slots = [ids[piece.start : piece.stop] for piece in self._pieces]
            self._fill(partial(read_embeddings, checkpoint, snapshot.state["embeddings"]))
        elif model := self._config.run.init_from:
            self._fill(partial(embeddings_from, model, self.catalogue))

    def lookup(self, micro_batch: int, halted: Tensor, batch: Batch) -> Tensor | None:
        if batch.ids is None or not self.vectors.shape[1]:  # model.prefix_len=0 leaves no room
            return None
        ids = self._slots[micro_batch] = torch.where(halted, batch.ids, self._slots[micro_batch])
        vectors = self.vectors[ids].requires_grad_()
        self._drawn[micro_batch].append((ids, vectors))
        return vectors

    def _gradients(self) -> tuple[Tensor, Tensor]:
        """This rank's identifiers [slots, N_grad] and their gradients [slots, N_grad, width]."""
        drawn = [uses for uses in self._drawn if uses]
        ids = [torch.stack([ids for ids, _ in uses], 1) for uses in drawn]
        gradients = [torch.stack([_gradient(leaf) for _, leaf in uses], 1) for uses in drawn]
        return torch.cat(ids), torch.cat(gradients)

    def overflowed(self, in_network: Tensor) -> Tensor:
        finite = [_gradient(leaf).isfinite().all() for each in self._drawn for _, leaf in each]
        return in_network | ~torch.stack(finite).all() if finite else in_network

    def step(self, learning_rate: float) -> None:
        """Only signs count, so the loss scale need not be taken out."""
        optim = self._config.optim
        rate, decay = learning_rate * optim.puzzle_emb_lr / optim.lr, optim.puzzle_emb_weight_decay
        if rate and any(self._drawn):
            ids, gradients = (self._gather(part).flatten(0, 1) for part in self._gradients())
            sign_step(self.vectors, ids, gradients, rate, decay)
            self._used[ids] = True
        self.discard_gradients()

    def discard_gradients(self) -> None:
        self._drawn = [[] for _ in self._pieces]

    def of(self, ids: np.ndarray) -> np.ndarray:
        return self.vectors[torch.from_numpy(ids).to(self.vectors.device)].cpu().numpy()

    def slot_state(self) -> dict[str, Tensor]:
        return {"ids": self._gather(torch.cat(self._slots))}

    def copy(self) -> Embeddings:
        """On the host, and of the rows that have ever been set."""
        ids = self._used.nonzero()[:, 0]
        vectors = torch.empty(len(ids), self.vectors.shape[1])
        for chunk in _chunks(len(ids)):
            vectors[chunk] = self.vectors[ids[chunk]]
        return Embeddings(self.catalogue, ids.cpu().numpy(), vectors.numpy())

    def _fill(self, read: Callable[[], Embeddings]) -> None:
        """Rank 0 calls `read`, and sends the rows in pieces. A collective."""
        held: list[Embeddings] = []

        def count() -> int:
            held.append(read())
            return len(held[0].ids)

        for chunk in _chunks(self._world.on_main(count)):
            sent = self._world.on_main(lambda c=chunk: (held[0].ids[c], held[0].vectors[c]))  # type: ignore[misc]
            ids, vectors = (torch.tensor(part, device=self._world.device) for part in sent)
            self.vectors[ids], self._used[ids] = vectors, True


def embeddings_from(model: str, catalogue: Catalogue) -> Embeddings:
    """The model's puzzle embeddings under new identifiers. New ones start at the others' mean."""
    source = load_with_embeddings(model)[2]
    assert source, "`start_from` has seen that the task is the same"
    places = catalogue.places_in(source.catalogue)
    ids = np.flatnonzero(catalogue.owners != NO_TASK)
    vectors, new = source.of(places[ids]), places[ids] == 0
    vectors[new] = source.vectors.sum(0, dtype=np.float64) / max(len(source.ids), 1)
    log.info(
        f"{len(ids) - new.sum():,} puzzle embeddings come from {model}, and {new.sum():,} are new"
    )
    if lost := int((source.catalogue.owners != NO_TASK).sum()) - len(set(places.tolist()) - {0}):
        log.warning(
            f"{lost:,} embeddings of {model} are of tasks or variants that these shards lack, and "
            "are dropped. To keep them, name its shards or data folder after `cmm shards --train`"
        )
    return Embeddings(catalogue, ids, vectors)


def _gradient(leaf: Tensor) -> Tensor:
    return torch.zeros_like(leaf) if leaf.grad is None else leaf.grad
