"""Models against the first of them, puzzle by puzzle, from the files of `cmm eval --rows`."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.errors import UserError
from cmm_dist.evaluation.rows import NOT_SCORES, read_columns

_Z = 1.959964
_HEADINGS = ("model", "score", "mean %", "difference (95%)", "better", "worse", "p")
_KEYS = ("model", "score", "puzzles", "mean", "difference", "low", "high", "better", "worse", "p")


def sign_test(better: int, worse: int) -> float:
    """Two-sided and exact. On scores of 0 or 1 it is McNemar's test."""
    tosses, ways = better + worse, math.lgamma
    tail = math.fsum(
        math.exp(ways(tosses + 1) - ways(k + 1) - ways(tosses - k + 1) - tosses * math.log(2))
        for k in range(min(better, worse) + 1)
    )
    return min(1.0, 2 * tail)


def _against(scores: np.ndarray, first: np.ndarray) -> dict[str, Any]:
    gains = scores - first
    better, worse = int((gains > 0).sum()), int((gains < 0).sum())
    # Half a puzzle is added to each of the four outcomes, as Agresti and Min do, so that the
    # interval does not shrink to a point when few puzzles differ.
    count = len(gains) + 2
    centre = gains.sum() / count
    reach = _Z * math.sqrt(((gains @ gains + 1) / count - centre**2) / count)
    return {
        "difference": float(gains.mean()),
        "low": max(-1.0, float(centre - reach)),
        "high": min(1.0, float(centre + reach)),
        "better": better,
        "worse": worse,
        "p": sign_test(better, worse),
    }


def _scores(path: Path, columns: Mapping[str, list[Any]], name: str) -> np.ndarray:
    known = [key for key in columns if key not in NOT_SCORES and not key.endswith(("_at", "_run"))]
    if name not in known:
        raise UserError(f"{path} has no score {name}; its scores are {', '.join(known)}")
    try:
        return np.array([float(value) for value in columns[name]])
    except (ValueError, TypeError):
        raise UserError(f"{path} is damaged: a value of {name} is no number") from None


def compare(files: Mapping[str, Path], names: Sequence[str] | None) -> list[dict[str, Any]]:
    """A result for each score and file. Without `names`, the files' first score."""
    read = {model: (path, read_columns(path)) for model, path in files.items()}
    (origin, first), *others = read.values()
    for path, columns in others:
        if (theirs := columns["key"]) != (ours := first["key"]):
            same = next(n for n, key in enumerate([*theirs, None]) if [key] != ours[n : n + 1])
            raise UserError(
                f"{origin} ({len(ours):,} rows) and {path} ({len(theirs):,}) are not of the same "
                f"puzzles, from row {same + 1:,} on; evaluate both on the same data and --limit"
            )
    results = []
    for name in names or [key for key in first if key not in NOT_SCORES][:1]:
        baseline = _scores(origin, first, name)
        for model, (path, columns) in read.items():
            scores = _scores(path, columns, name)
            own = {"model": model, "score": name, "puzzles": len(scores), "mean": scores.mean()}
            results.append(own | ({} if columns is first else _against(scores, baseline)))
    return results


def numbers(results: Sequence[Mapping[str, Any]]) -> list[list[Any]]:
    return [list(_KEYS), *([result.get(key) for key in _KEYS] for result in results)]


def table(results: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    def row(result: Mapping[str, Any]) -> list[str]:
        own = [result["model"], result["score"], f"{100 * result['mean']:.1f}"]
        if "p" not in result:
            return own + [""] * 4
        gain, low, high = (f"{100 * result[key]:+.1f}" for key in ("difference", "low", "high"))
        p = f"{result['p']:.2g}" if result["p"] >= 1e-4 else "<0.0001"
        return [*own, f"{gain} ({low} to {high})", *(f"{result[k]:,}" for k in _HEADINGS[4:6]), p]

    return [list(_HEADINGS), *map(row, results)]


def caption(results: Sequence[Mapping[str, Any]]) -> str:
    return (
        f"Means over the same {results[0]['puzzles']:,} puzzles. Better and worse count the "
        "puzzles on which a model differs from the first. p is the exact two-sided sign test on "
        "those, which for right or wrong answers is McNemar's. It says nothing of other seeds."
    )
