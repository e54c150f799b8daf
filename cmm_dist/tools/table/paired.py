"""Models compared with the first of them, puzzle by puzzle, from the files of `cmm eval --rows`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cmm_dist.errors import UserError
from cmm_dist.evaluation.rows import NOT_SCORES, ROWS
from cmm_dist.utils import tabular

_HEADINGS = ("model", "score", "mean %", "difference (95%)", "better", "worse", "p")
_KEYS = ("model", "score", "puzzles", "mean", "difference", "low", "high", "better", "worse", "p")


def _read(path: Path) -> pd.DataFrame:
    if not ROWS.wrote(path):
        raise UserError(f"{path} was not written by `cmm eval --rows`")
    try:
        if path.suffix.lower() == ".csv":
            rows = pd.read_csv(path, converters={"key": str})
        else:
            rows = pd.read_json(path, lines=True, dtype=False)
    except ValueError:
        raise UserError(f"{path} is damaged; write it again with `cmm eval --rows`") from None
    return rows.assign(key=rows["key"].astype(str).str.removeprefix("'"))


def _scores(path: Path, rows: pd.DataFrame, name: str) -> np.ndarray:
    known = [key for key in rows if key not in NOT_SCORES and not key.endswith(("_at", "_run"))]
    if name not in known:
        raise UserError(f"{path} has no score {name}; its scores are {', '.join(known)}")
    scores = pd.to_numeric(rows[name], errors="coerce").to_numpy(float)
    if np.isnan(scores).any():
        raise UserError(f"{path} is damaged: a value of {name} is not a number")
    return scores


def sign_test(better: int, worse: int) -> float:
    """The exact two-sided p-value. On scores of 0 or 1 this is McNemar's test."""
    return float(stats.binomtest(better, better + worse).pvalue) if better or worse else 1.0


def _difference(gains: np.ndarray) -> dict[str, Any]:
    # Half a puzzle is added to each of the four outcomes, as Agresti and Min do, so that the
    # interval does not shrink to a point when few puzzles differ.
    count = len(gains) + 2
    centre = gains.sum() / count
    error = np.sqrt(((gains @ gains + 1) / count - centre**2) / count)
    low, high = np.clip(stats.norm.interval(0.95, centre, error), -1, 1)
    better, worse = int((gains > 0).sum()), int((gains < 0).sum())
    counts = {"better": better, "worse": worse, "p": sign_test(better, worse)}
    return {"difference": gains.mean(), "low": low, "high": high} | counts


def compare(files: Mapping[str, Path], names: Sequence[str] | None) -> list[dict[str, Any]]:
    """Return a result for each score and file. Without `names`, the files' first score is used."""
    read = {model: (path, _read(path)) for model, path in files.items()}
    (origin, first), *others = read.values()
    for path, rows in others:
        if (differs := rows["key"].ne(first["key"])).any():
            raise UserError(
                f"{origin} ({len(first):,} rows) and {path} ({len(rows):,}) are not of the same "
                f"puzzles, from row {differs.idxmax() + 1:,} on; evaluate both on the same data "
                "and --limit"
            )
    results = []
    for name in names or [key for key in first if key not in NOT_SCORES][:1]:
        baseline = _scores(origin, first, name)
        for model, (path, rows) in read.items():
            scores = _scores(path, rows, name)
            own = {"model": model, "score": name, "puzzles": len(scores), "mean": scores.mean()}
            results.append(own | ({} if rows is first else _difference(scores - baseline)))
    return results


def _row(result: Mapping[str, Any]) -> list[str]:
    own = [result["model"], result["score"], f"{100 * result['mean']:.1f}"]
    if "p" not in result:
        return own + [""] * 4
    gain, low, high = (f"{100 * result[key]:+.1f}" for key in ("difference", "low", "high"))
    p = f"{result['p']:.4f}" if result["p"] >= 1e-4 else "<0.0001"
    return [*own, f"{gain} ({low} to {high})", f"{result['better']:,}", f"{result['worse']:,}", p]


def format_comparison(files: Mapping[str, Path], form: str, asked: Sequence[str] | None) -> str:
    stems = {name.removesuffix(path.suffix): path for name, path in files.items()}
    results = compare(stems if len(stems) == len(files) else files, asked)
    if form == "csv":
        return tabular.csv_text([_KEYS, *(map(result.get, _KEYS) for result in results)])
    caption = (
        f"Means over the same {results[0]['puzzles']:,} puzzles. Better and worse count the "
        "puzzles on which a model differs from the first. p is the exact two-sided sign test on "
        "those, which for right or wrong answers is McNemar's. It says nothing of other seeds."
    )
    write = tabular.latex if form == "latex" else tabular.markdown
    return write([_HEADINGS, *map(_row, results)], [caption])
