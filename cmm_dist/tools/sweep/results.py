"""Each variant's figures over its seeds. Only finished runs count."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.errors import UserError
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tasks import Task, kinds
from cmm_dist.tools.sweep.plan import Member, Plan, Scoring
from cmm_dist.tools.sweep.scoring import stored_score

ACCURACIES = {"exact": "exact", "cell": "cell", "blank_cell": "blank cell"}
DYNAMICS = {
    "residual": "residual",
    "movement": "movement",
    "jacobian_diagonal": "Jacobian diagonal",
    "singular_value": "singular value",
    "cosine_squared": "cosine²",
}
HEADINGS = {
    **{f"{s}/{key}": f"{s} {name} %" for s in ("eval", "test") for key, name in ACCURACIES.items()},
    "test/halting": "test halting %",
    "test/lost": "test lost %",
    "test/lost_held": "test lost when held %",
    "test/solved_singular_value": "singular value when solved",
    "test/worst_singular_value": "its maximum",
    **{f"dynamics/{key}": name for key, name in DYNAMICS.items()},
    "parameters": "parameters",
    "steps": "steps",
    "seconds": "training s",
}


def without_twins(keys: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Leave out the share of valid answers where it only repeats another figure."""
    distinct = list(dict.fromkeys(keys))

    def repeats(key: str) -> bool:
        others = (other for other in distinct if other != key and other[:5] == key[:5])
        return any(all(row.get(key) == row.get(other) for row in rows) for other in others)

    return [key for key in distinct if not (key.endswith("/valid") and repeats(key))]


def headings(variants: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """Of the figures that some variant has. A task's own accuracies follow the usual ones."""
    rows = [variant["figures"] for variant in variants]
    keys = [key for key in HEADINGS if any(key in row for row in rows)]
    keys += [key for row in rows for key in row if not key.endswith("/puzzles")]
    ranks = {"eval": 0, "test": 1}
    return {
        key: HEADINGS.get(key, re.sub("[/_]", " ", key) + " %")
        for key in sorted(dict.fromkeys(keys), key=lambda key: ranks.get(key[:4], 2))
    }


def main_columns(variants: Sequence[Mapping[str, Any]]) -> list[str]:
    """The most telling first: the scores that rank the task's models, and the time."""
    rows, known = [variant["figures"] for variant in variants], headings(variants)
    ranked = [names for variant in variants if (names := variant["ranked_by"])]
    first = [f"{source}/{names[0]}" for source in ("test", "eval") for names in ranked]
    source = "test" if any(key.startswith("test/") for key in known) else "eval"
    others = [f"{source}/{name}" for names in ranked for name in ("valid", *names)]
    return without_twins([key for key in (*first, "seconds", *others) if key in known], rows)


def _figures(run: RunFolder, scoring: Scoring | None) -> dict[str, float]:
    rows = run.metrics()
    if not rows:
        raise UserError(f"{run.metrics_file} is missing or empty")
    found = rows[-1] | {"steps": rows[-1]["step"], "seconds": rows[-1]["perf/seconds"]}
    found["parameters"] = run.facts()["parameters"]
    if score := scoring and stored_score(run, scoring):
        found |= {f"test/{name}": value for name, value in score["test"].items()}
        for last in score["dynamics"][-1:]:
            found |= {f"dynamics/{name}": value for name, value in last.items()}
    return {k: v for k, v in found.items() if k in HEADINGS or k.startswith(("eval/", "test/"))}


def _run(folder: Path, member: Member, scoring: Scoring | None, error: str | None) -> dict:
    run, status, figures = RunFolder(folder / member.folder), "not started", {}
    try:
        status = run.facts()["status"] if run.is_run() else status
        figures = _figures(run, scoring) if status == "finished" else {}
    except UserError as damage:
        error = str(damage)
    result = {"seed": member.seed, "folder": str(run.path), "status": status, "figures": figures}
    return result | ({"status": "failed", "error": error} if error else {})


def _statistics(values: Sequence[float]) -> dict[str, Any]:
    return {
        "mean": float(np.mean(values)),
        "std": float(np.std(values, ddof=1)) if len(values) > 1 else None,
        "min": float(np.min(values)),
        "max": float(np.max(values)),
        "n": len(values),
    }


def _ranked_by(run: Mapping[str, Any]) -> list[str]:
    """The usual scores, for a task whose plugin is not loaded."""
    return list(kinds().get(RunFolder(run["folder"]).facts()["data"]["task"], Task).ranked_by)


def summarize(
    folder: Path, plan: Plan, failures: Mapping[str, str] | None = None
) -> list[dict[str, Any]]:
    """For each variant its `runs`, and the statistics of their `figures`."""
    variants = []
    for name, members in plan.variants().items():
        runs = [_run(folder, m, plan.score, (failures or {}).get(m.folder)) for m in members]
        finished = [run for run in runs if run["status"] == "finished"]
        counted = [run["figures"] for run in finished]
        keys = dict.fromkeys(key for figures in counted for key in figures)
        figures = {key: _statistics([f[key] for f in counted if key in f]) for key in keys}
        variants.append(
            {"variant": name, "finished": len(counted), "figures": figures, "runs": runs}
            | {"ranked_by": _ranked_by(finished[0]) if finished else []}
        )
    return variants


def _cell(key: str, heading: str, variant: Mapping[str, Any]) -> str:
    if not (figure := variant["figures"].get(key)):
        return "-"
    scale, style = (100, ".1f") if heading.endswith("%") else (1, ".3g")
    spread_style = ".1f" if scale == 100 else ".2g"
    if (whole := key in ("steps", "parameters")) or key == "seconds":
        style = spread_style = ",.0f" if whole or figure["mean"] >= 100 else ".1f"
    text = f"{scale * figure['mean']:{style}}"
    if figure["std"] is not None and (figure["std"] or not whole):
        text += f" ± {scale * figure['std']:{spread_style}}"
    return text + (f" (n={figure['n']})" if figure["n"] != variant["finished"] else "")


def table(
    variants: Sequence[Mapping[str, Any]], keys: Sequence[str] | None = None
) -> list[list[str]]:
    """The headings, then a row a variant. It has the figures in `keys`, or else all."""
    known = headings(variants)
    columns = known if keys is None else {key: known[key] for key in keys}
    return [["variant", "runs", *columns.values()]] + [
        [
            v["variant"],
            f"{v['finished']}/{len(v['runs'])}",
            *(_cell(*c, v) for c in columns.items()),
        ]
        for v in variants
    ]


def numbers(variants: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> list[list[Any]]:
    """As `table`, unrounded, and with a column for each figure's mean, spread and count."""
    parts = [(key, part) for key in keys for part in ("mean", "std", "n")]
    return [["variant", "runs", *map(" ".join, parts)]] + [
        [v["variant"], v["finished"], *(v["figures"].get(key, {}).get(part) for key, part in parts)]
        for v in variants
    ]


def caption(
    variants: Sequence[Mapping[str, Any]],
    scoring: Scoring | None,
    keys: Sequence[str] | None = None,
) -> str:
    shown = {key.partition("/")[0] for key in (headings(variants) if keys is None else keys)}

    def puzzles(key: str) -> str:
        figures = [variant["figures"][key] for variant in variants if key in variant["figures"]]
        counts = sorted({int(figure[end]) for figure in figures for end in ("min", "max")})
        return " or ".join(f"{count:,}" for count in counts)

    parts = ["Mean ± sample standard deviation over the finished runs."]
    if "eval" in shown and (count := puzzles("eval/puzzles")):
        parts.append(f"eval: the last evaluation in training, on {count} held-out puzzles.")
    if scoring and shown & {"test", "dynamics"} and (count := puzzles("test/puzzles")):
        parts.append(f"test: {count} test puzzles, one run of {scoring.segments} segments.")
        if scoring.dynamics and "dynamics" in shown:
            parts.append(f"Dynamics: at the last segment, on up to {scoring.dynamics} of them.")
    return " ".join(parts)
