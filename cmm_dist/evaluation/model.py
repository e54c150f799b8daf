"""The class that `cmm_dist.load` and `cmm_dist.new_model` return."""

import copy
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cmm_dist.config.schema import ModelConfig, SolveConfig
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers.sources import PuzzleSource, parse_puzzles
from cmm_dist.errors import UserError, explained
from cmm_dist.evaluation.options import Options
from cmm_dist.evaluation.protocol import PAPER_SEGMENTS, Protocol, choose_protocol
from cmm_dist.evaluation.runtime import choose_dtype, default_slots, device_of, prepare
from cmm_dist.evaluation.scorer import scorer_for
from cmm_dist.evaluation.solve import Solution
from cmm_dist.evaluation.unroll import Unrolled, unroll
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion, State
from cmm_dist.storage.card import is_model_folder
from cmm_dist.storage.embeddings import Embeddings
from cmm_dist.storage.model_folder import export_network, load_with_embeddings
from cmm_dist.tasks import Task


class Model:
    """A network, together with the settings that it recommends at test time.

    The network stays live. You may train it or move it to another device, and every method
    uses its weights as they are at the time of the call.
    """

    def __init__(
        self,
        network: Network,
        solve: SolveConfig | None = None,
        *,
        task: Task | None = None,
        embeddings: Embeddings | None = None,
        notes: Mapping[str, Any] | None = None,
        precision: str = "auto",
    ) -> None:
        """`task` is for a network that trains on smaller boards than it is meant to solve.

        `embeddings` are the puzzle embeddings of a few-shot task.
        """
        self.network, self.task = network, task or network.task
        self.defaults = solve or SolveConfig()
        self.embeddings, self.notes, self.precision = embeddings, dict(notes or {}), precision

    @classmethod
    def load(cls, name: str | Path, device: str | None = None, precision: str = "auto") -> Self:
        """Open a run, a model folder or a shipped model. `device` defaults to a GPU, if any."""
        network, card, embeddings = load_with_embeddings(name)
        prepare(network, device, precision).network.requires_grad_()
        solve = SolveConfig(**card.solve.model_dump())
        return cls(network, solve, embeddings=embeddings, notes=card.notes, precision=precision)

    @property
    def config(self) -> ModelConfig:
        """The network's settings at test time, when `solve.h_cycles` may give it more cycles."""
        cycles = self.defaults.h_cycles or self.network.config.h_cycles
        return self.network.config.model_copy(update={"h_cycles": cycles})

    def _test_network(self) -> Network:
        """A view of the network that shares its weights and has the test-time settings."""
        view = copy.copy(self.network.for_puzzles(self.task))
        view.config = self.config
        return view

    def _recursion(self, execution: Execution | None = None) -> Recursion:
        network = self._test_network()
        weights = {name: weight.detach() for name, weight in network.named_parameters()}
        device = next(iter(weights.values())).device
        execution = execution or Execution(choose_dtype(self.precision, device))
        return Recursion(network, execution, weights)

    def save(self, folder: str | Path) -> Path:
        """Write a model folder, which `load` and every command take. Returns its path."""
        path = Path(folder).expanduser().absolute()
        if path.exists() and not is_model_folder(path) and (path.is_file() or any(path.iterdir())):
            raise UserError(f"{folder} exists and is not a model folder; choose another name")
        # The other notes hold a step and scores, which are wrong if the weights were trained on.
        notes = {key: self.notes[key] for key in ("source", "imported_from") if key in self.notes}
        with explained(f"cannot write {folder}"):
            export_network(path, self._test_network(), notes, self.defaults.advice, self.embeddings)
        return path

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
        protocol = choose_protocol(self.config, self.defaults, segments, restarts, noise, seed)
        options = Options(segments=segments, restarts=restarts, noise=noise, compile=False)
        recursion = self._recursion()
        scorer = scorer_for(recursion.network, protocol, options)
        return list(scorer.solve(recursion, self._questions(puzzles), self.embeddings, history))

    def _questions(self, puzzles: Any) -> Any:
        """A path or text stays as it is, for the task's scorer to open."""
        if isinstance(puzzles, str | Path) or self.embeddings:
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
        if not self.embeddings:
            if given is not None:
                raise UserError(f"a model of {self.task} takes no puzzle_ids")
            return None
        ids, known = (
            np.asarray(given.cpu() if isinstance(given, Tensor) else given),
            self.embeddings,
        )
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
