"""The class that `cmm_dist.load` and `cmm_dist.new_model` return."""

import copy
import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cmm_dist.config.schema import SolveConfig
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers.reader import reader_for
from cmm_dist.data.readers.sources import open_values, parse_puzzles
from cmm_dist.errors import UserError, explained
from cmm_dist.evaluation import runtime
from cmm_dist.evaluation.memory import require_memory, require_room
from cmm_dist.evaluation.options import SolveOptions
from cmm_dist.evaluation.predictor import Predictor
from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.evaluation.scorer import scorer_for
from cmm_dist.evaluation.solution import Solution
from cmm_dist.model.recursion import Execution, Recursion, State
from cmm_dist.storage.card import Card, locate_model, read_folder
from cmm_dist.storage.model_folder import export_network, load_with_embeddings
from cmm_dist.tasks import Task
from cmm_dist.utils.outputs import check_folder

Tokens = Tensor | np.ndarray
Identifiers = Tensor | np.ndarray | Sequence[int] | None


class Model(Predictor):
    """A network that can solve puzzles, show its states, and save itself."""

    card: Card | None = None
    """The config.yaml of the folder that the model was loaded from, if any."""
    training_settings: dict[str, Any] | None = None
    """The training settings, which `save` stores so that fine-tuning needs no preset."""

    @classmethod
    def load(cls, name: str | Path, device: str | None = None, precision: str = "auto") -> Self:
        """Open a run, a model folder or a shipped model. `device` defaults to a GPU, if any."""
        folder, chosen = locate_model(name), runtime.choose_device(device)
        runtime.choose_precision(precision, chosen)
        network, card, embeddings = load_with_embeddings(folder)
        solve = SolveConfig(**card.solve.model_dump())
        model = cls(network.to(chosen), solve, embeddings=embeddings, notes=card.notes)
        model.folder, model.card, model.precision = folder, card, precision
        model.training_settings = card.training
        return model

    def on(self, device: str | None = None, precision: str = "auto") -> Self:
        """Return a copy of this model on another device or in another precision."""
        other = copy.copy(self)
        if device and (chosen := runtime.choose_device(device)) != self.device:
            other.network = copy.deepcopy(self.network).to(chosen)
        if precision != "auto":
            other.precision = precision
        return other

    def save(self, folder: str | Path) -> Path:
        """Write a model folder, which `load` and every command take. Returns its path."""
        path = check_folder(folder, "model.save", _holds_a_model).absolute()
        # The other notes hold a step and scores, which are wrong if the weights were trained on.
        notes = {
            key: note for key, note in self.notes.items() if key in ("source", "imported_from")
        }
        with explained(f"cannot write {folder}"):
            network, defaults = self.test_network(), self.defaults.exported
            export_network(path, network, notes, defaults, self.embeddings, self.training_settings)
        return path

    def __repr__(self) -> str:
        return f"<model of {self.task}, {self.network.parameter_count():,} parameters>"

    def solve(
        self,
        puzzles: str | Path | Iterable[Any] | Tokens,
        segments: int | None = None,
        restarts: int | None = None,
        *,
        history: bool = False,
        **options: Any,
    ) -> list[Solution]:
        """Return a solution for each puzzle, in order. `options` are the flags of `cmm solve`.

        `puzzles` is a puzzle's text, a list of them, a path, "-" for standard input, or tokens [n,
        cells]. A model of pairs takes inputs in your own values, and not tokens. A model of ARC
        takes a path, and gives each test input a solution with two `attempts`. `history` keeps the
        answer after each segment.
        """
        given = SolveOptions.of(
            segments=segments, restarts=restarts, **{"compile": False} | options
        )
        scorer = scorer_for(self.on(given.device, given.precision), given)
        return list(scorer.solve(self._questions(puzzles), history))

    def _questions(self, puzzles: Any) -> Any:
        """A path or text stays as it is, for the task's scorer to open."""
        if isinstance(puzzles, str | Path) or self.embeddings:
            return puzzles
        if reader_for(self.task).takes_values:
            values = puzzles.cpu().numpy() if isinstance(puzzles, Tensor) else puzzles
            return open_values(self.test_network().takes, values)
        if isinstance(puzzles, np.ndarray | Tensor):
            return [self._from_tokens(puzzles)]
        return [self._from_text(index, text) for index, text in enumerate(puzzles)]

    def start(self, tokens: Tokens, *, puzzle_ids: Identifiers = None) -> State:
        """Return the first state of the puzzles `tokens`, integers [B, cells].

        The state is a NamedTuple on the model's device. It has `z_h` and `z_l`, both [B, tokens,
        width], and the other fields that `step` needs. ARC needs `puzzle_ids`, [B].
        """
        cells = self._checked(tokens, lowest=0).to(self.device)
        recursion, embeddings = self._with_gradient(cells), self._embeddings(puzzle_ids, len(cells))
        require_memory(recursion, max(1, len(cells)))
        return recursion.start(cells, None if embeddings is None else embeddings.to(self.device))

    def step(self, state: Any, noise: float = 0.0) -> State:
        """Return the state after one more cycle, which autograd and `torch.func` can differentiate.

        `noise` is the standard deviation of the noise, whose kind is the one used in training.
        """
        return self._with_gradient(state.inputs).step(state, noise)

    def read(self, state: Any) -> Tensor:
        """Return the state's logits, float32 [B, cells, vocabulary]."""
        return self._with_gradient(state.inputs).logits(state)

    def _with_gradient(self, cells: Tensor) -> Recursion:
        network = self.test_network(self._task_of(cells))
        return Recursion(network, Execution(next(network.parameters()).dtype))

    def logits(
        self, tokens: Tokens, segments: int | None = None, *, puzzle_ids: Identifiers = None
    ) -> Tensor:
        """Return the logits after each segment, float32 [segments, B, cells, vocabulary].

        `tokens` holds integers, [B, cells], and the result is on the same device. The network runs
        in float32, without noise or halting. ARC needs `puzzle_ids`, [B].
        """
        (logits,) = self._by_segment(tokens, segments, puzzle_ids, lambda at: [at.logits])
        return logits

    def states(
        self, tokens: Tokens, segments: int | None = None, *, puzzle_ids: Identifiers = None
    ) -> State:
        """Return `z_h` and `z_l` after each segment, both [segments, B, tokens, width].

        The arguments are those of `logits`.

        The cells are the last tokens, unless the mixer has a token for each cell and value.
        """
        return State(*self._by_segment(tokens, segments, puzzle_ids, lambda at: at.state[:2]))

    def _by_segment(
        self,
        tokens: Tokens,
        segments: int | None,
        puzzle_ids: Identifiers,
        kept: Callable[[runtime.Unrolled], Sequence[Tensor]],
    ) -> list[Tensor]:
        cells = self._checked(tokens, lowest=0)
        task, embeddings = self._task_of(cells), self._embeddings(puzzle_ids, len(cells))
        segments = Protocol(
            self.defaults_for(task).default_segments if segments is None else segments
        ).segments
        recursion = self.recursion(task, Execution())
        slots, found = runtime.default_slots(recursion), list[Tensor]()
        if not (count := len(cells)):  # a blank puzzle tells the shapes
            cells = cells.new_zeros(1, cells.shape[1])
            embeddings = (
                None if embeddings is None else embeddings.new_zeros(1, embeddings.shape[1])
            )
        require_memory(recursion, min(slots, len(cells)))
        for start in range(0, len(cells), slots):
            rows = slice(start, start + slots)
            own = None if embeddings is None else embeddings[rows].to(self.device)
            steps = islice(runtime.unroll(recursion, cells[rows].to(self.device), own), segments)
            for index, parts in enumerate(map(kept, steps)):
                if not found:
                    shapes = [(segments, len(cells), *part.shape[1:]) for part in parts]
                    size, remedy = (
                        4 * sum(map(math.prod, shapes)),
                        "ask for fewer puzzles at a time",
                    )
                    require_room(size, cells.device, "the result", remedy)
                    found = [torch.empty(shape, device=cells.device) for shape in shapes]
                for whole, part in zip(found, parts, strict=True):
                    whole[index, rows] = part
        return [whole[:, :count] for whole in found]

    def _embeddings(self, given: Identifiers, count: int) -> Tensor | None:
        if not self.embeddings:
            if given is not None:
                raise UserError(f"a model of {self.task} takes no puzzle_ids")
            return None
        ids = np.asarray(given.cpu() if isinstance(given, Tensor) else given)
        rows = len(self.embeddings.catalogue)
        if ids.shape != (count,) or ids.dtype.kind not in "iu" or ((ids < 0) | (ids >= rows)).any():
            raise UserError(
                f"a model of {self.task.title} needs puzzle_ids: {count} whole numbers from 0 to "
                f"{rows - 1}"
            )
        return torch.from_numpy(self.embeddings.of(ids))

    def _task_of(self, cells: Tensor) -> Task:
        """The model's task, made as long as `cells` if it is one of sequences of any length."""
        task = self.task
        if cells.ndim == 2 and cells.shape[1] > task.seq_len and task.shape == (1, task.size):
            return self.test_network(replace(task, size=cells.shape[1])).task
        return task

    def _checked(self, tokens: Tokens, lowest: int) -> Tensor:
        cells = tokens if isinstance(tokens, Tensor) else torch.from_numpy(np.array(tokens))
        task = self._task_of(cells)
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


def _holds_a_model(folder: Path) -> bool:
    """Other programs write a model.safetensors too, so we look for our own card."""
    try:
        return bool(read_folder(folder))
    except UserError:
        return False
