"""What every puzzle kind provides. A board is a row of S = size * size tokens; 0 is padding."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cmm_dist.errors import UserError

if TYPE_CHECKING:
    from rich.text import Text

PADDING = 0
"""The token beyond a board's edge. As a label it is not scored."""
UNKNOWN = 255
"""The token of a character that means nothing on the board."""


@dataclass(frozen=True)
class Task(ABC):
    size: int

    name: ClassVar[str]
    title: ClassVar[str]
    sizes: ClassVar[Sequence[int]]
    benchmark_size: ClassVar[int]
    benchmark_repository: ClassVar[str]
    symbols: ClassVar[str]
    """The character of token 1, token 2 and so on."""
    synonyms: ClassVar[dict[str, str]]
    """Other characters that people write, and the symbol that each stands for."""
    landmarks: ClassVar[str] = ""
    """Characters found on every board, which tell it from other text."""
    blank: ClassVar[str] = ""
    """The symbol of a cell that is to be decided, if there is one."""
    valid_name: ClassVar[str] = "valid"
    """What scores call the share of answers that `check` accepts."""

    def __post_init__(self) -> None:
        if self.size not in self.sizes:
            sizes = self.sizes
            known = f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 5 else ", ".join(map(str, sizes))
            raise UserError(f"a {self.title} cannot have side {self.size}; its sides are {known}")

    def __str__(self) -> str:
        return f"{self.size}x{self.size} {self.title}"

    @property
    def seq_len(self) -> int:
        return self.size * self.size

    @property
    def vocab_size(self) -> int:
        return len(self.symbols) + 1

    @property
    def band(self) -> int:
        """A printed board may have a gap after every so many rows."""
        return self.size

    @classmethod
    def form(cls) -> str:
        """What a board looks like, for one who gave something else."""
        return f"a {cls.title} is a square of {cls.symbols!r}"

    def to_text(self, tokens: np.ndarray) -> str:
        """One line. Padding, and any token outside the vocabulary, is written `!`."""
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

    @abstractmethod
    def blanks(self, questions: np.ndarray) -> np.ndarray:
        """bool [n, S]: the cells that a solver must decide."""

    @abstractmethod
    def check(self, questions: np.ndarray, answers: np.ndarray) -> np.ndarray:
        """bool [n]: which answers are right. Needs no labels, and takes any tokens."""

    @abstractmethod
    def draw(self, question: np.ndarray, answer: np.ndarray | None = None) -> Text:
        """One board for the terminal."""

    @abstractmethod
    def question_faults(self, questions: np.ndarray) -> dict[int, str]:
        """Row -> why it is no puzzle. The tokens are known to be in the vocabulary."""

    @abstractmethod
    def answer_fault(self, question: np.ndarray, answer: np.ndarray) -> str:
        """Why `check` refuses this answer."""

    @abstractmethod
    def solve(self, questions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Exact labels [n, S], and how many each puzzle admits [n]: 0, 1, or 2 for several."""

    @abstractmethod
    def generate(
        self, count: int, rng: np.random.Generator, clues: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Random questions and their labels, uint8 [count, S] each. They may repeat."""

    @property
    @abstractmethod
    def default_variants(self) -> int: ...

    @property
    @abstractmethod
    def max_variants(self) -> int:
        """The number of symmetries, less the identity."""

    @abstractmethod
    def variants(
        self, questions: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each puzzle under `count` random symmetries, uint8 [n, count, S] each. May repeat."""

    @abstractmethod
    def identity(self, questions: np.ndarray) -> np.ndarray:
        """uint64 [n]: equal just when one puzzle is the other in disguise."""

    def signature(self, questions: np.ndarray) -> np.ndarray:
        """A cheaper `identity` that unrelated puzzles may happen to share."""
        return self.identity(questions)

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
    """uint8 [..., S] -> uint64 [...]."""
    cells = boards.shape[-1]
    flat = boards.reshape(-1, cells)
    keys = np.empty(len(flat), np.uint64)
    salt = scramble(np.arange(1, -(-cells // 8) + 1, dtype=np.uint64))
    step = 2**16 // cells  # Pieces that stay in the processor's cache.
    padded = np.zeros((min(step, len(flat)), 8 * len(salt)), np.uint8)
    for first in range(0, len(flat), step):
        piece = flat[first : first + step]
        padded[: len(piece), :cells] = piece
        words = scramble(padded[: len(piece)].view("<u8") + salt)
        keys[first : first + step] = np.einsum("bw->b", words)
    return keys.reshape(boards.shape[:-1])
