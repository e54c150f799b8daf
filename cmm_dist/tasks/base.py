"""One kind of puzzle. A board is a row of S tokens, and the symbol k is token k + 1.

A subclass needs `name` and `symbols`. Each other member that it defines turns something on.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from cmm_dist import plugins
from cmm_dist.errors import UserError

if TYPE_CHECKING:
    from rich.text import Text

PADDING = 0
"""The token beyond a board's edge. As a label it is not scored."""
UNKNOWN = 255
"""The token of a character that means nothing on the board."""
_MAX_IMAGES = 10_000


class ParseError(ValueError):
    """Why one puzzle of a file cannot be used. The others still can."""


@dataclass(frozen=True)
class Task:
    """Further fields of a subclass are its options, which shards and models keep."""

    size: int

    name: ClassVar[str]
    symbols: ClassVar[str] = ""
    """The character of token 1, token 2 and so on."""
    title: ClassVar[str]
    sizes: ClassVar[Sequence[int]] = range(1, 129)
    benchmark_size: ClassVar[int] = 0
    benchmark_puzzles: ClassVar[int] = 1000
    benchmark_repository: ClassVar[str] = ""
    few_shot: ClassVar[bool] = False
    """Each puzzle has a rule of its own, learned from examples into an embedding."""
    ranked_by: ClassVar[Sequence[str]] = ("exact", "cell")
    """The scores that choose a run's best model. A later one breaks a tie."""
    synonyms: ClassVar[dict[str, str]] = {}
    """Other characters that people write, and the symbol that each stands for."""
    landmarks: ClassVar[str] = ""
    """Characters found on every board, which tell it from other text."""
    blank: ClassVar[str] = ""
    """The symbol of a cell that is to be decided, if there is one."""
    valid_name: ClassVar[str] = "valid"
    """What scores call the share of answers that `check` accepts."""
    reveals: ClassVar[bool] = False
    """Whether a question stays one, with the same answer, when blanks are filled in."""
    needs_labels: ClassVar[bool] = True
    """If not, a label may be all padding, and `check` alone says whether an answer is right."""
    checks_tensors: ClassVar[bool] = False
    """Whether `check` also takes int64 torch tensors, so that a GPU need not wait for the host."""
    metrics: ClassVar[Sequence[str]] = ()
    """Names of methods that take questions, labels and answers, and score each from 0 to 1."""
    scorer: ClassVar[Any] = None
    """A subclass of `cmm_dist.Scorer`, or its name as "module:Class", to spare loading torch."""
    scorer_options: ClassVar[Mapping[str, type]] = {}
    """Pydantic models of the options that its scorer adds, under "solve" and "eval"."""
    reader: ClassVar[Any] = "cmm_dist.data.readers.boards:BoardReader"
    """What turns the records of a file into tokens: a `Reader`, or its name as for `scorer`."""
    colours: ClassVar[dict[str, str]] = {}
    """In pictures, a symbol that has a colour here is filled in, and not written."""
    picture_key: ClassVar[str] = "yellow: changed"

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            return
        if "title" not in vars(cls):
            cls.title = cls.name
        distinct = len(set(cls.symbols)) == len(cls.symbols)
        if cls.vocab_size is Task.vocab_size and not (0 < len(cls.symbols) < UNKNOWN and distinct):
            raise UserError(f"the task {cls.name} needs `symbols`: 1 to 254 distinct characters")
        plugins.register("task", cls.name)(cls)

    @classmethod
    def has(cls, member: str) -> bool:
        """Whether the task defines one of the optional members."""
        return getattr(cls, member) is not getattr(Task, member)

    def _lacks(self, what: str, member: str) -> UserError:
        return UserError(f"the task {self.name} has no {what}; a method `{member}` would add one")

    @property
    def options(self) -> dict[str, Any]:
        """The fields besides `size`, as JSON holds them."""
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)[1:]}
        return {key: list(v) if isinstance(v, tuple) else v for key, v in fields.items()}

    def __post_init__(self) -> None:
        if self.size not in self.sizes:
            sizes = self.sizes
            known = f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 5 else ", ".join(map(str, sizes))
            raise UserError(f"a {self.title} cannot have side {self.size}; its sides are {known}")

    def __str__(self) -> str:
        return f"{self.size}x{self.size} {self.title}"

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def seq_len(self) -> int:
        return math.prod(self.shape)

    @property
    def token_type(self) -> type[np.unsignedinteger]:
        return np.uint8 if self.question_tokens <= UNKNOWN else np.uint16

    @property
    def question_tokens(self) -> int:
        """More than `vocab_size` where a row holds other things besides its cells."""
        return self.vocab_size

    @property
    def vocab_size(self) -> int:
        return len(self.symbols) + 1

    @property
    def embedding_rows(self) -> int:
        """Of the table of puzzle embeddings, which only a `few_shot` task has."""
        return 0

    @property
    def calls_needed(self) -> int:
        """For a model that was trained at another size: calls of the block that solve any board."""
        return 0

    @property
    def preset(self) -> str:
        """The one that `cmm shards` suggests, if any."""
        return ""

    @property
    def band(self) -> int:
        """A printed board may have a gap after every so many rows."""
        return self.size

    def to_text(self, tokens: np.ndarray) -> str:
        """One line. Padding, and any token outside the vocabulary, is written `!`."""
        if not self.symbols:
            return " ".join(map(str, np.asarray(tokens).tolist()))
        known = range(1, self.vocab_size)
        return "".join(
            self.symbols[token - 1] if token in known else "!"
            for token in np.asarray(tokens).tolist()
        )

    def from_text(self, boards: Sequence[str]) -> np.ndarray:
        """Lines of S characters -> uint8 [n, S], with UNKNOWN for a foreign character."""
        text = "".join(boards)
        if text.isascii():
            codes = np.frombuffer(text.encode(), np.uint8)
        else:
            codes = np.frombuffer(text.encode("utf-32-le"), "<u4")
        return self._token_of_code.take(codes, mode="clip").reshape(len(boards), self.seq_len)

    @functools.cached_property
    def _token_of_code(self) -> np.ndarray:
        table = np.full(2**16, UNKNOWN, np.uint8)
        for token, symbol in enumerate(self.symbols[: self.vocab_size - 1], start=1):
            table[ord(symbol)] = token
        for other, symbol in self.synonyms.items():
            table[ord(other)] = table[ord(symbol)]
        return table

    @property
    def token_rule(self) -> str:
        """How a puzzle becomes tokens, for one who has an exported model and not this package."""
        return (
            f"Read the {self.shape[0]}x{self.shape[1]} board row by row. A cell's token is the "
            f"place of its character in {self.symbols[: self.vocab_size - 1]!r}, counted from 1."
        )

    def express(self, question: np.ndarray, answer: np.ndarray | None = None) -> Any:
        """The question, or else its answer, as users write it."""
        return self.to_text(question if answer is None else answer)

    def symbol_of(self, token: int) -> str:
        return self.to_text(np.array([token]))

    def blanks(self, questions: np.ndarray) -> np.ndarray:
        """bool [n, S]: the cells that a solver must decide. An answer keeps all others."""
        if self.blank:
            return np.asarray(questions) == self.symbols.index(self.blank) + 1
        return np.ones(np.shape(questions), bool)

    @property
    def has_clues(self) -> bool:
        return bool(self.blank) or self.has("blanks")

    def scored(self, questions: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """bool [n, S]: the cells that the score `cell` counts."""
        return np.asarray(labels != PADDING)

    def has_no_answer(self, question: np.ndarray) -> bool:
        """Asked when `cmm solve` has long found none. It must be quick, and may say False."""
        return False

    def has_several_answers(self, question: np.ndarray) -> bool:
        """Asked by `cmm solve` of each puzzle. It must be quick, and may say False."""
        return False

    def lawful(self, question: np.ndarray, answer: np.ndarray) -> np.ndarray:
        """bool [S]: the cells of an answer that hold what they may."""
        return (answer != PADDING) & ((answer == question) | self.blanks(question[None])[0])

    def check(self, questions: np.ndarray, answers: np.ndarray) -> np.ndarray:
        """bool [n]: which answers are right. Needs no labels, and takes any tokens."""
        raise self._lacks("checker", "check")

    def groups(self) -> Sequence[Sequence[int]]:
        """The cells, numbered from 0 in reading order, of each group whose symbols must differ."""
        raise self._lacks("groups", "groups")

    def draw(self, question: np.ndarray, answer: np.ndarray | None = None) -> Text:
        """One board for the terminal."""
        from rich.text import Text

        boards = [self.to_text(board) for board in (question, answer) if board is not None]
        rows = range(0, self.seq_len, self.size)
        return Text("\n".join("   ".join(b[at : at + self.size] for b in boards) for at in rows))

    def question_faults(self, questions: np.ndarray) -> dict[int, str]:
        """Row -> why it is no puzzle. The tokens are known to be in the vocabulary."""
        return {}

    def answer_fault(self, question: np.ndarray, answer: np.ndarray) -> str:
        """Why `check` refuses this answer."""
        return f"the checker of {self.name} refuses the answer"

    def solve(self, questions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Exact labels [n, S], and how many each puzzle admits [n]: 0, 1, or 2 for several."""
        raise self._lacks("solver", "solve")

    def generate(
        self, count: int, rng: np.random.Generator, clues: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Random questions and their labels, [count, S] each. They may repeat."""
        raise self._lacks("generator", "generate")

    def symmetries(self, boards: np.ndarray) -> Sequence[np.ndarray]:
        """The boards, [n, S], under each map that takes a puzzle and its answer to another pair.

        A task with too many to list defines `variants`, `max_variants` and `identity` instead.
        """
        return []

    @property
    def default_variants(self) -> int:
        return self.max_variants

    @property
    def max_variants(self) -> int:
        """The number of symmetries, less the identity."""
        return len(self.symmetries(np.ones((1, self.seq_len), self.token_type)))

    def variants(
        self, questions: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each puzzle under `count` random symmetries, [n, count, S] each. May repeat."""
        order = rng.permuted(np.tile(np.arange(self.max_variants), (len(questions), 1)), axis=1)
        chosen = np.arange(len(questions))[:, None], order[:, np.arange(count) % order.shape[1]]
        return self._images(questions)[:, 1:][chosen], self._images(labels)[:, 1:][chosen]

    def _images(self, boards: np.ndarray) -> np.ndarray:
        """[n, S] -> [n, 1 + symmetries, S], the boards themselves first."""
        images = [np.reshape(image, boards.shape) for image in self.symmetries(boards)]
        if any(image.min() < 0 or image.max() >= self.vocab_size for image in images if image.size):
            raise UserError(f"`symmetries` of {self.name} gives tokens beyond its symbols")
        return np.stack([boards, *images], 1).astype(self.token_type)

    def window(
        self, question: np.ndarray, side: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A puzzle of that side, made from a part of the question, and its label.

        A task that defines this has the same tokens and rules at every size.
        """
        raise self._lacks("windows", "window")

    def identity(self, questions: np.ndarray) -> np.ndarray:
        """uint64 [n]: equal just where a chain of symmetries takes one puzzle to the other."""
        # `symmetries` may list only some maps, such as one turn, so they are applied repeatedly.
        lowest = hash_boards(questions)
        seen, waiting = {lowest.tobytes()}, deque([questions])
        while waiting:
            for image in self._images(waiting.popleft()).swapaxes(0, 1)[1:]:
                if (keys := hash_boards(image)).tobytes() not in seen:
                    seen.add(keys.tobytes())
                    waiting.append(image)
                    lowest = np.minimum(lowest, keys)
            if len(seen) > _MAX_IMAGES:
                raise UserError(
                    f"the `symmetries` of {self.name} combine to more than {_MAX_IMAGES:,} maps; "
                    "give the task an `identity` method"
                )
        return lowest

    def signature(self, questions: np.ndarray) -> np.ndarray:
        """A cheaper `identity` that unrelated puzzles may happen to share."""
        return self.identity(questions)

    @property
    def at_any_size(self) -> Task | str:
        """What readers are asked for, by a model of this task whose weights fit any size."""
        return self.name

    @property
    def at_any_length(self) -> Task:
        """What readers are asked for, by a model that also takes longer sequences than its own."""
        return self

    def resized(self, like: Task) -> Task:
        """This task, with room for the boards of another of its name."""
        return dataclasses.replace(self, size=like.size)

    def sizes_of(self, questions: np.ndarray) -> Sequence[str]:
        """Each puzzle's size in words, where they may differ, for scores by size."""
        return []

    def board(self, question: np.ndarray) -> np.ndarray:
        """[rows, columns]: the cell that a picture shows at each place, or -1 for none."""
        return np.arange(self.seq_len).reshape(self.shape)

    def cell_name(self, cell: int) -> str:
        return f"row {cell // self.size + 1}, column {cell % self.size + 1}"


def scramble(words: np.ndarray) -> np.ndarray:
    """A one-to-one map of uint64 that spreads each bit over the word."""
    words = words * np.uint64(0x9E3779B97F4A7C15)
    words ^= words >> np.uint64(32)
    words *= np.uint64(0xD6E8FEB86659FD93)
    words ^= words >> np.uint64(29)
    return words


def hash_boards(boards: np.ndarray) -> np.ndarray:
    """Tokens [..., S] -> uint64 [...]."""
    if boards.dtype == np.uint16:
        boards = np.ascontiguousarray(boards).view(np.uint8)
    cells = boards.shape[-1]
    flat = boards.reshape(-1, cells)
    keys = np.empty(len(flat), np.uint64)
    salt = scramble(np.arange(1, -(-cells // 8) + 1, dtype=np.uint64))
    step = max(1, 2**16 // cells)  # Pieces that stay in the processor's cache.
    padded = np.zeros((min(step, len(flat)), 8 * len(salt)), np.uint8)
    for first in range(0, len(flat), step):
        piece = flat[first : first + step]
        padded[: len(piece), :cells] = piece
        words = scramble(padded[: len(piece)].view("<u8") + salt)
        keys[first : first + step] = np.einsum("bw->b", words)
    return keys.reshape(boards.shape[:-1])
