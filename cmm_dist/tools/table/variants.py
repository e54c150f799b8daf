"""A table with a row for each variant: the mean and the spread of its seeds' figures."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from cmm_dist.data.shards.overlap import overlap_note
from cmm_dist.errors import UserError
from cmm_dist.tools.sweep.plan import Plan, is_sweep, read_plan
from cmm_dist.tools.sweep.results import Variant, group_by_settings, summarize
from cmm_dist.utils import tabular
from cmm_dist.utils.log import log

_SCORED = ("validation", "test")
_SOURCES = ("eval", *_SCORED)
_LONGEST_NAME = 50
# Any other score of a source is a share of the puzzles, and is headed by its own name.
_SCORES = {
    "lost_held": "lost when held %",
    "solved_singular_value": "singular value when solved",
    "worst_singular_value": "largest singular value when solved",
    "segments": "segments",
}
_OTHERS = {
    "dynamics/residual": "residual",
    "dynamics/equilibrium": "equilibrium",
    "dynamics/movement": "movement",
    "dynamics/jacobian_diagonal": "Jacobian diagonal",
    "dynamics/singular_value": "singular value",
    "dynamics/cosine_squared": "cosine²",
    "parameters": "parameters",
    "steps": "steps",
    "seconds": "training s",
}
_UNASKED = (
    "The evaluations in training are left out, because these shards have no validation split and "
    "settings must not be chosen on test puzzles. Build the shards with --validation N, or ask for "
    "the test scores with `cmm table --columns eval/exact`."
)


def _source(key: str) -> str:
    return key.partition("/")[0]


def _number_format(key: str, heading: str, means: Sequence[float]) -> str:
    """One format for a whole column, which gives its smallest mean three significant digits."""
    if heading.endswith("%"):
        return ".1f"
    smallest = min((abs(mean) for mean in means if mean and math.isfinite(mean)), default=1)
    decimals = max(0, 2 - math.floor(math.log10(smallest)))
    if key == "seconds":
        decimals = min(decimals, 1)
    elif key.rpartition("/")[2] in ("steps", "parameters", "segments", "puzzles", "skipped_steps"):
        decimals = 0
    return f",.{decimals}f" if decimals <= 6 else ".2e"


class Table:
    """The columns that some variants have, and their text."""

    def __init__(self, variants: Sequence[Variant], hide_test: bool = False) -> None:
        """With `hide_test`, evaluations on test puzzles are shown only if they are asked for."""
        self.variants = variants
        self._logged = list(dict.fromkeys(key for v in variants for key in v["figures"]))
        splits = {run["eval_split"] for run in self._runs() if run["eval_split"]}
        self._eval_split = " or ".join(s for s in _SCORED if any(s in each for each in splits))
        self._hides_eval = hide_test and "test" in self._eval_split

    def _runs(self, variants: Sequence[Variant] | None = None) -> Iterator[Mapping[str, Any]]:
        runs = (run for variant in variants or self.variants for run in variant["runs"])
        return (run for run in runs if run["status"] == "finished")

    def _values(self, key: str) -> list[float]:
        return sorted({run["figures"][key] for run in self._runs() if key in run["figures"]})

    def heading(self, key: str) -> str:
        source, _, name = key.partition("/")
        if source not in _SOURCES:
            return _OTHERS.get(key, key)
        if source == "eval" and "test" in self._eval_split:
            source = f"eval ({self._eval_split})"
        usual = name if name == "puzzles" else f"{name.replace('_', ' ')} %"
        return f"{source} {_SCORES.get(name, usual)}"

    def all_columns(self) -> list[str]:
        """Every score, the dynamics and the run's size. Other metrics must be asked for by name."""
        scores = [key for source in _SOURCES for key in self._logged if _source(key) == source]
        scores = [key for key in scores if not key.endswith(("/puzzles", "/segments"))]
        return self._with_segments(scores) + [key for key in _OTHERS if key in self._logged]

    def unasked_columns(self) -> list[str]:
        """`all_columns`, without the test scores that nobody asked for."""
        return [k for k in self.all_columns() if not (self._hides_eval and _source(k) == "eval")]

    def _with_segments(self, keys: Sequence[str]) -> list[str]:
        """Scores after different numbers of segments are never shown without those numbers."""
        counts = [f"{source}/segments" for source in _SCORED if source in map(_source, keys)]
        return list(dict.fromkeys([*keys, *(key for key in counts if self._values(key)[1:])]))

    def chosen_columns(self, asked: Sequence[str]) -> list[str]:
        """A bare name, such as `exact`, stands for that score from every source."""
        usual, chosen = self.all_columns(), []
        for name in asked:
            key = "seconds" if name == "perf/seconds" else name
            found = [each for each in usual if name in ("all", each.partition("/")[2])]
            if not (found := found or [key] * (key in self._logged)):
                others = [key for key in self._logged if key not in usual]
                have = f"they have {', '.join(usual + others)}" if usual else "none has finished"
                if _source(name) == "test":
                    have += ". A sweep is scored on test puzzles with `score: {split: test}`"
                raise UserError(f"these runs have no column {name}; {have}")
            chosen += found
        return self._with_segments(chosen)

    def main_columns(self) -> list[str]:
        """The scores that rank the task's models, and the time: as many as fit the width."""
        known = self.unasked_columns()
        ranked = [names for variant in self.variants if (names := variant["ranked_by"])]
        sources = [source for source in (*_SCORED, "eval") if source in map(_source, known)]
        wanted = [f"{source}/{names[0]}" for source in sources for names in ranked] + ["seconds"]
        wanted += [f"{s}/{n}" for s in sources[:1] for names in ranked for n in ("valid", *names)]
        wanted = [key for key in dict.fromkeys(wanted) if key in known]
        wanted = [key for key in wanted if not self._repeats_another(key, wanted)]
        while True:
            columns = self._with_segments([key for key in known if key in wanted])
            width = tabular.markdown(self.rows(columns, shorten=True)).find("\n")
            if len(wanted) < 2 or width <= tabular.WIDTH:
                return columns
            wanted.pop()

    def _repeats_another(self, key: str, keys: Sequence[str]) -> bool:
        """The share of valid answers often equals the share of exact ones."""
        others = (other for other in keys if other != key and _source(other) == _source(key))
        rows = [variant["figures"] for variant in self.variants]
        return key.endswith("/valid") and any(
            all(row.get(key) == row.get(other) for row in rows) for other in others
        )

    def _cells(self, key: str) -> Iterator[str]:
        heading, figures = self.heading(key), [v["figures"].get(key) for v in self.variants]
        style = _number_format(key, heading, [figure["mean"] for figure in figures if figure])
        scale = 100 if heading.endswith("%") else 1
        for variant, figure in zip(self.variants, figures, strict=True):
            if not figure:
                yield "-"
                continue
            text = f"{scale * figure['mean']:{style}}"
            if figure["std"] or (figure["std"] == 0 and style != ",.0f"):
                text += f" ± {scale * figure['std']:{style}}"
            yield text + (f" (n={figure['n']})" if figure["n"] != variant["finished"] else "")

    def _overlaps(self, variant: Variant) -> dict[str, int]:
        found = (item for run in self._runs([variant]) for item in run["overlap"].items())
        return {split: count for split, count in found if count}

    def long_names(self) -> list[str]:
        return [v["variant"] for v in self.variants if len(v["variant"]) > _LONGEST_NAME]

    def name_of(self, variant: Variant, shorten: bool = False) -> str:
        """`shorten` cuts a long name, and gives it its number among the `long_names`."""
        if (name := variant["variant"]) in self.long_names() and shorten:
            name = f"{name[: _LONGEST_NAME // 2]}… ({self.long_names().index(name) + 1})"
        return f"{name} (overlap)" if self._overlaps(variant) else name

    def rows(self, keys: Sequence[str], shorten: bool = False) -> list[list[str]]:
        """The headings, and then a row for each variant."""
        rows = [["variant", "runs", *map(self.heading, keys)]]
        for variant, *cells in zip(self.variants, *map(self._cells, keys), strict=True):
            count = f"{variant['finished']}/{len(variant['runs'])}"
            rows.append([self.name_of(variant, shorten), count, *cells])
        return rows

    def numbers(self, keys: Sequence[str]) -> list[list[Any]]:
        """Like `rows`, but unrounded, with a column for each figure's mean, spread and count."""
        parts = [(key, part) for key in keys for part in ("mean", "std", "n")]
        rows: list[list[Any]] = [
            ["variant", "runs", *map(" ".join, parts), "eval split", "overlap"]
        ]
        for variant in self.variants:
            figures = [variant["figures"].get(key, {}).get(part) for key, part in parts]
            split = next((run["eval_split"] for run in self._runs([variant])), None)
            overlap = sum(self._overlaps(variant).values())
            rows.append([variant["variant"], variant["finished"], *figures, split, overlap])
        return rows

    def caption(self, keys: Sequence[str]) -> str:
        def counts(key: str) -> str:
            return " or ".join(f"{count:,.0f}" for count in self._values(key))

        shown = set(map(_source, keys))
        parts = ["Mean ± sample standard deviation over the finished runs."]
        if "eval" in shown:
            puzzles = f"{counts('eval/puzzles')} {self._eval_split} puzzles"
            parts.append(f"eval: the last evaluation in training, on {puzzles}.")
        for split in _SCORED:
            if shown & {split, "dynamics"} and (count := counts(f"{split}/puzzles")):
                segments = counts(f"{split}/segments")
                parts.append(f"{split}: {count} {split} puzzles, one try of {segments} segments.")
        if "dynamics" in shown:
            parts.append(f"Dynamics: at the last segment, on {counts('dynamics/puzzles')} of them.")
        overlaps = (item for variant in self.variants for item in self._overlaps(variant).items())
        if notes := "; ".join(dict.fromkeys(overlap_note(n, split) for split, n in overlaps)):
            parts.append(f"(overlap): {notes}.")
        return " ".join(parts + [_UNASKED] * (self._hides_eval and "eval" not in shown))

    def text(self, form: str = "markdown", asked: Sequence[str] | None = None) -> str:
        keys = self.chosen_columns(asked) if asked else self.main_columns()
        if form == "csv":
            return tabular.csv_text(self.numbers(keys))
        if form == "latex":
            return tabular.latex(self.rows(keys), [self.caption(keys)])
        names = enumerate([] if asked else self.long_names(), 1)
        notes = [f"({number}) {tabular.markdown_text(name)}" for number, name in names]
        return tabular.markdown(self.rows(keys, shorten=not asked), [self.caption(keys), *notes])


def hides_test(plan: Plan) -> bool:
    """A sweep is for choosing settings, so it shows test scores only if its file asks for them."""
    return not (plan.score and plan.score.split == "test")


def warn_of_uncounted(variants: Sequence[Variant]) -> None:
    for run in (run for variant in variants for run in variant["runs"]):
        if run["status"] not in ("finished", "not started"):
            log.warning(f"{run['folder']} is left out: {run.get('error', run['status'])}")


def table_of(folders: Mapping[str, Path]) -> Table:
    """The table of some named runs and sweeps."""
    plans = {name: read_plan(path) for name, path in folders.items() if is_sweep(path)}
    variants = []
    for name, plan in plans.items():
        prefix = f"{name}: " if len(folders) > 1 else ""
        variants += [v | {"variant": prefix + v["variant"]} for v in summarize(folders[name], plan)]
    runs = {name: path for name, path in folders.items() if name not in plans}
    variants += summarize(Path(), group_by_settings(runs))
    warn_of_uncounted(variants)
    return Table(variants, hide_test=any(map(hides_test, plans.values())))
