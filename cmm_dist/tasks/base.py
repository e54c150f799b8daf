"""The base class of all tasks. A task is one kind of puzzle, such as Sudoku.

A board is a row of S tokens. The symbol at index k of `symbols` is token k + 1, and token 0 is
padding.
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
    """A kind of puzzle at one size. Defining a subclass with a `name` registers it.

    A subclass needs `name` and `symbols`. Every other member is optional and enables a feature:
    `check` adds a checker, `generate` adds `cmm shards --generate`, and `symmetries` adds
    augmentation. Further dataclass fields are the task's options, which shards and models store.
    """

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
    """Whether each puzzle has its own rule, which is learned from examples into an embedding."""
    ranked_by: ClassVar[Sequence[str]] = ("exact", "cell")
    """The scores that choose a run's best model. A later one breaks a tie."""
    synonyms: ClassVar[dict[str, str]] = {}
    """Other characters that people write, and the symbol that each stands for."""
    landmarks: ClassVar[str] = ""
    """The characters that every board has, by which a reader tells a board from other text."""
    blank: ClassVar[str] = ""
    """The symbol of a cell that is to be decided, if there is one."""
    valid_name: ClassVar[str] = "valid"
    """The name of the score that counts the answers which `check` accepts."""
    reveals: ClassVar[bool] = False
    """Whether a puzzle keeps its answer when some blanks are filled in, as a Sudoku does."""
    needs_labels: ClassVar[bool] = True
    """If False, a label may be all padding, and only `check` says whether an answer is right."""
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
        """The number of input tokens. It exceeds `vocab_size` if a row holds more than cells."""
        return self.vocab_size

    @property
    def vocab_size(self) -> int:
        return len(self.symbols) + 1

    @property
    def embedding_rows(self) -> int:
        """The number of puzzle embeddings, which only a `few_shot` task has."""
        return 0

    @property
    def calls_needed(self) -> int:
        """How many block calls any board needs, for a model that was trained on smaller ones."""
        return 0

    @property
    def preset(self) -> str:
        """The preset that `cmm shards` suggests for training, if any."""
        return ""

    @property
    def band(self) -> int:
        """The number of rows after which a printed board may have a gap."""
        return self.size

    def to_text(self, tokens: np.ndarray) -> str:
        """Return a board as one line. Padding and tokens outside the vocabulary become `!`."""
        if not self.symbols:
            return " ".join(map(str, np.asarray(tokens).tolist()))
        known = range(1, self.vocab_size)
        return "".join(
            self.symbols[token - 1] if token in known else "!"
            for token in np.asarray(tokens).tolist()
        )

    def from_text(self, boards: Sequence[str]) -> np.ndarray:
        """Turn lines of S characters into uint8 [n, S]. Other characters become UNKNOWN."""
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
        """A description of how a puzzle becomes tokens, for the users of an exported model."""
        return (
            f"Read the {self.shape[0]}x{self.shape[1]} board row by row. A cell's token is the "
            f"place of its character in {self.symbols[: self.vocab_size - 1]!r}, counted from 1."
        )

    def express(self, question: np.ndarray, answer: np.ndarray | None = None) -> Any:
        """Return the answer, or else the question, in the form that users write."""
        return self.to_text(question if answer is None else answer)

    def symbol_of(self, token: int) -> str:
        return self.to_text(np.array([token]))

    def blanks(self, questions: np.ndarray) -> np.ndarray:
        """Return which cells a solver must decide, bool [n, S]. An answer keeps all others."""
        if self.blank:
            return np.asarray(questions) == self.symbols.index(self.blank) + 1
        return np.ones(np.shape(questions), bool)

    @property
    def has_clues(self) -> bool:
        return bool(self.blank) or self.has("blanks")

    def scored(self, questions: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Return which cells the score `cell` counts, bool [n, S]."""
        return np.asarray(labels != PADDING)

    def has_no_answer(self, question: np.ndarray) -> bool:
        """Return True if the puzzle is known to have no answer.

        `cmm solve` asks this after many failed segments. It must be quick, so return False if
        unsure.
        """
        return False

    def has_several_answers(self, question: np.ndarray) -> bool:
        """Return True if the puzzle is known to have more than one answer.

        `cmm solve` asks this for each puzzle. It must be quick, so return False if unsure.
        """
        return False

    def lawful(self, question: np.ndarray, answer: np.ndarray) -> np.ndarray:
        """Return which cells of an answer hold an allowed value, bool [S], for drawing it."""
        return (answer != PADDING) & ((answer == question) | self.blanks(question[None])[0])

    def check(self, questions: np.ndarray, answers: np.ndarray) -> np.ndarray:
        """The checker: return which answers obey the puzzle's rules, bool [n].

        Both arguments are [n, S]. It gets no labels, and must accept any tokens as an answer.
        """
        raise self._lacks("checker", "check")

    def groups(self) -> Sequence[Sequence[int]]:
        """Return the groups of cells whose symbols must differ. Cells count from 0, row by row."""
        raise self._lacks("groups", "groups")

    def draw(self, question: np.ndarray, answer: np.ndarray | None = None) -> Text:
        """Draw a puzzle for the terminal, with its answer if one is given."""
        from rich.text import Text

        boards = [self.to_text(board) for board in (question, answer) if board is not None]
        rows = range(0, self.seq_len, self.size)
        return Text("\n".join("   ".join(b[at : at + self.size] for b in boards) for at in rows))

    def question_faults(self, questions: np.ndarray) -> dict[int, str]:
        """Return why each invalid puzzle is invalid, by its row. All tokens are known symbols."""
        return {}

    def answer_fault(self, question: np.ndarray, answer: np.ndarray) -> str:
        """Return the reason that `check` refuses this answer."""
        return f"the checker of {self.name} refuses the answer"

    def solve(self, questions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve the puzzles exactly, to label a file that has no answers.

        Return the labels, [n, S], and each puzzle's number of solutions, [n]: 0, 1, or 2 for
        several.
        """
        raise self._lacks("solver", "solve")

    def generate(
        self, count: int, rng: np.random.Generator, clues: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` random puzzles and their labels, both [count, S]. Puzzles may repeat."""
        raise self._lacks("generator", "generate")

    def symmetries(self, boards: np.ndarray) -> Sequence[np.ndarray]:
        """Return the boards, [n, S], under each symmetry, such as a rotation, for augmentation.

        A symmetry must take a puzzle and its answer to another valid pair. A task with too many to
        list defines `variants`, `max_variants` and `identity` instead.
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
        """Return `count` random, possibly equal variants of each puzzle and label, [n, count,
        S]."""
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
        """Cut a smaller puzzle with this side out of the question, and return it with its label.

        A task that defines this has the same tokens and rules at every size.
        """
        raise self._lacks("windows", "window")

    def identity(self, questions: np.ndarray) -> np.ndarray:
        """Return a key for each puzzle, uint64 [n], that only its symmetric copies share."""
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
        """Return a cheaper form of `identity`, which unrelated puzzles may happen to share."""
        return self.identity(questions)

    @property
    def at_any_size(self) -> Task | str:
        """The task that readers are asked for if the model's weights fit boards of any size."""
        return self.name

    @property
    def at_any_length(self) -> Task:
        """The task that readers are asked for if the model also takes longer sequences."""
        return self

    def resized(self, like: Task) -> Task:
        """Return this task with room for the boards of `like`, which has the same name."""
        return dataclasses.replace(self, size=like.size)

    def sizes_of(self, questions: np.ndarray) -> Sequence[str]:
        """Return each puzzle's size in words, if sizes can differ, so that scores go by size."""
        return []

    def board(self, question: np.ndarray) -> np.ndarray:
        """Return the cell that a picture shows at each place, [rows, columns], or -1 for none."""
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
