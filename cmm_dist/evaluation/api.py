"""What `cmm_dist.load` returns."""

import json
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers.sources import PuzzleSource, parse_puzzles
from cmm_dist.errors import UserError
from cmm_dist.evaluation.options import Options
from cmm_dist.evaluation.protocol import PAPER_SEGMENTS, Protocol, choose_protocol
from cmm_dist.evaluation.runtime import default_slots, device_of, prepare
from cmm_dist.evaluation.scorer import scorer_for
from cmm_dist.evaluation.solve import Solution
from cmm_dist.evaluation.unroll import Unrolled, unroll
from cmm_dist.model.recursion import Execution, Recursion, State
from cmm_dist.storage.model_folder import load_with_embeddings
from cmm_dist.tasks import Task


class Model:
    def __init__(self, model: str | Path, device: str | None = None, precision: str = "auto"):
        self.network, self._card, self._table = load_with_embeddings(model)
        self.task, self.config, self.notes = self.network.task, self._card.model, self._card.notes
        self._execution = prepare(self.network, device, precision).execution
        self.network.requires_grad_()

    def _recursion(self, execution: Execution) -> Recursion:
        """Over the weights as they are now, since the user may train `network`."""
        weights = {name: weight.detach() for name, weight in self.network.named_parameters()}
        return Recursion(self.network, execution, weights)

    def __repr__(self) -> str:
        return f"<model of {self.task}, {self.network.parameter_count():,} parameters>"

    def solve(
        self,
        puzzles: str | Path | Iterable[Any] | np.ndarray | Tensor,
        segments: int | None = None,
        restarts: int | None = None,
        *,
        noise: float | None = None,
        seed: int = 0,
        history: bool = False,
    ) -> list[Solution]:
        """One solution a puzzle, in order. What is left out is what the model recommends.

        `puzzles` is a puzzle's text, a list of them, a path, "-" for standard input, or tokens
        [n, cells]. For a model of pairs it is inputs in the user's own values, and not tokens.
        For ARC it is a path, and each test input gets a solution with two `attempts`.
        `history` keeps the answer after each segment.
        """
        protocol = choose_protocol(self.config, self._card.solve, segments, restarts, noise, seed)
        options = Options(segments=segments, restarts=restarts, noise=noise, compile=False)
        scorer = scorer_for(self.network, protocol, options)
        recursion = self._recursion(self._execution)
        return list(scorer.solve(recursion, self._questions(puzzles), self._table, history))

    def _questions(self, puzzles: Any) -> Any:
        """A path or text stays as it is, for the task's scorer to open."""
        if isinstance(puzzles, str | Path) or self._table:
            return puzzles
        if (files := self.task.files()).takes_values:
            values = puzzles.cpu().numpy() if isinstance(puzzles, Tensor) else puzzles
            task = self.task
            if isinstance(takes := self.network.takes, Task) and takes.any_size:
                task = files.fitted(takes, values := list(values))
            rows = files.from_values(task, values)
            return PuzzleSource(task, rows, "the inputs", "arrays", "index")
        if isinstance(puzzles, np.ndarray | Tensor):
            return [self._from_tokens(puzzles)]
        return [self._from_text(index, text) for index, text in enumerate(puzzles)]

    def logits(
        self,
        tokens: Tensor | np.ndarray,
        segments: int = PAPER_SEGMENTS,
        *,
        puzzle_ids: Tensor | np.ndarray | Sequence[int] | None = None,
    ) -> Tensor:
        """int64 [B, S] to float32 [segments, B, S, vocabulary], on the device of `tokens`.

        Computed in float32, without noise or early exit. ARC needs `puzzle_ids`, [B].
        """
        (logits,) = self._by_segment(tokens, segments, puzzle_ids, lambda step: [step.logits])
        return logits

    def states(
        self,
        tokens: Tensor | np.ndarray,
        segments: int = PAPER_SEGMENTS,
        *,
        puzzle_ids: Tensor | np.ndarray | Sequence[int] | None = None,
    ) -> State:
        """As `logits`, but `z_h` and `z_l` after each segment, [segments, B, tokens, width].

        The cells are the last tokens, unless the mixer has a token for each cell and value.
        """
        return State(*self._by_segment(tokens, segments, puzzle_ids, lambda step: step.state))

    def _by_segment(
        self,
        tokens: Tensor | np.ndarray,
        segments: int,
        puzzle_ids: Any,
        kept: Callable[[Unrolled], Sequence[Tensor]],
    ) -> list[Tensor]:
        Protocol(segments)
        cells = self._checked(tokens, lowest=0)
        vectors = self._embeddings(puzzle_ids, len(cells))
        recursion = self._recursion(Execution())
        device, slots, found = device_of(recursion), default_slots(recursion), list[Tensor]()
        if not (count := len(cells)):  # a blank puzzle tells the shapes
            cells = cells.new_zeros(1, cells.shape[1])
            vectors = None if vectors is None else vectors.new_zeros(1, vectors.shape[1])
        for start in range(0, len(cells), slots):
            rows = slice(start, start + slots)
            own = None if vectors is None else vectors[rows].to(device)
            steps = islice(unroll(recursion, cells[rows].to(device), own), segments)
            for index, parts in enumerate(map(kept, steps)):
                found = found or [
                    part.new_empty(segments, len(cells), *part.shape[1:], device=cells.device)
                    for part in parts
                ]
                for whole, part in zip(found, parts, strict=True):
                    whole[index, rows] = part
        return [whole[:, :count] for whole in found]

    def _embeddings(self, given: Any, count: int) -> Tensor | None:
        if not self._table:
            if given is not None:
                raise UserError(f"a model of {self.task} takes no puzzle_ids")
            return None
        ids, known = np.asarray(given.cpu() if isinstance(given, Tensor) else given), self._table
        rows = len(known.catalogue)
        if ids.shape != (count,) or ids.dtype.kind not in "iu" or ((ids < 0) | (ids >= rows)).any():
            raise UserError(
                f"a model of {self.task.title} needs puzzle_ids: {count} whole numbers from 0 to "
                f"{rows - 1}"
            )
        return torch.from_numpy(known.of(ids))

    def _checked(self, tokens: Tensor | np.ndarray, lowest: int) -> Tensor:
        cells = tokens if isinstance(tokens, Tensor) else torch.from_numpy(np.array(tokens))
        task = self.task
        if cells.ndim != 2 or cells.shape[1] != task.seq_len or cells.is_floating_point():
            raise UserError(
                f"a model of {task} takes integer tokens of shape [B, {task.seq_len}], "
                f"not {cells.dtype} of shape {list(cells.shape)}"
            )
        cells = cells.long()
        if ((cells < lowest) | (cells >= task.question_tokens)).any():
            meaning = f", for {task.symbols!r}" if task.symbols else ""
            raise UserError(
                f"the tokens of {task} are 1 to {task.vocab_size - 1}{meaning}; "
                f"these range from {cells.min()} to {cells.max()}"
            )
        return cells

    def _from_tokens(self, tokens: Tensor | np.ndarray) -> Puzzles:
        lowest = int(bool(self.task.symbols))
        inputs = self._checked(tokens, lowest).cpu().numpy().astype(self.task.token_type)
        for row, fault in self.task.question_faults(inputs).items():
            raise UserError(f"puzzles[{row}]: {fault}")
        return Puzzles(self.task, inputs)

    def _from_text(self, index: int, text: object) -> Puzzles:
        if isinstance(text, dict):
            text = json.dumps(text, default=lambda array: array.tolist())
        if not isinstance(text, str):
            raise UserError(f"puzzles[{index}] is a {type(text).__name__}; give text, or an array")
        try:
            return parse_puzzles(text, self.network.takes)
        except UserError as error:
            raise UserError(f"puzzles[{index}]: {error}") from None
