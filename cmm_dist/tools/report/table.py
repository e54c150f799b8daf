"""The work of `cmm table`, and the table that `cmm sweep` prints."""

import os
import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cmm_dist import tabular
from cmm_dist.config.loader import settings_of
from cmm_dist.errors import UserError
from cmm_dist.evaluation.rows import SUFFIXES
from cmm_dist.log import log
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.tools.report import paired
from cmm_dist.tools.report.subjects import named, require_run
from cmm_dist.tools.sweep import results
from cmm_dist.tools.sweep.plan import Member, Plan, Scoring, is_sweep, read_plan

Variants = Sequence[Mapping[str, Any]]
WIDTH, _LONGEST_NAME = 100, 50


def _as_variants(runs: Mapping[str, Path]) -> Plan:
    """Runs that differ in their seed alone are one variant."""
    groups: list[tuple[object, dict[int, str]]] = []
    for name, path in runs.items():
        require_run(path)
        config, data = RunFolder(path).config(), RunFolder(path).facts()["data"]["checksum"]
        own = ("run.seed", "run.dir", "data.path", "wandb.")
        recipe = data, {k: v for k, v in settings_of(config).items() if not k.startswith(own)}
        seed = config.run.seed
        if not (seeds := next((s for r, s in groups if r == recipe and seed not in s), {})):
            groups.append((recipe, seeds))
        seeds[seed] = name
    members: list[Member] = []
    for _, seeds in groups:
        stems = {re.sub(r"\d+$", "*", name) for name in seeds.values()}
        taken = {member.variant for member in members}
        alike = len(seeds) > len(stems) == 1 and not stems & taken
        variant = stems.pop() if alike else ", ".join(seeds.values())
        members += [Member(variant=variant, seed=s, folder=str(runs[n])) for s, n in seeds.items()]
    return Plan(members=members, score=None)


def _chosen(variants: Variants, asked: Sequence[str]) -> list[str]:
    """`exact` stands for `eval/exact` and `test/exact`."""
    known, chosen = list(results.headings(variants)), []
    for name in asked:
        found = [key for key in known if name in ("all", key, key.partition("/")[2])]
        if not found:
            have = f"they have {', '.join(known)}" if known else "none has finished"
            raise UserError(f"these runs have no column {name}; {have}")
        chosen += found
    return list(dict.fromkeys(chosen))


def _shortened(variants: Variants) -> tuple[Variants, list[str]]:
    """Long names get a number, and stand whole in a note."""
    short, notes = [], list[str]()
    for variant in variants:
        if len(name := variant["variant"]) > _LONGEST_NAME:
            notes.append(f"({len(notes) + 1}) {tabular.markdown_text(name)}")
            name = f"{name[: _LONGEST_NAME // 2]}… ({len(notes)})"
        short.append({**variant, "variant": name})
    return short, notes


def _fitting(variants: Variants) -> list[str]:
    """As many of the main columns as fit the width."""
    wanted, every = results.main_columns(variants), results.headings(variants)
    while True:
        columns = [key for key in every if key in wanted]
        if (
            len(wanted) < 2
            or tabular.markdown(results.table(variants, columns)).find("\n") <= WIDTH
        ):
            return columns
        wanted.pop()


def _written(form: str, rows: tabular.Rows, notes: Sequence[str]) -> str:
    if form == "latex":
        comment = textwrap.wrap(" ".join(notes).replace("±", "+/-"), WIDTH - 2)
        return "\n".join([*(f"% {line}" for line in comment), tabular.latex(rows)])
    return "\n\n".join([tabular.markdown(rows), *(textwrap.fill(note, WIDTH) for note in notes)])


def of_variants(
    variants: Variants,
    scoring: Scoring | None,
    form: str = "markdown",
    asked: Sequence[str] | None = None,
) -> str:
    short, notes = _shortened(variants)
    columns = _chosen(variants, asked) if asked else _fitting(short)
    if form == "csv":
        return tabular.csv_text(results.numbers(variants, columns)).removesuffix("\n")
    caption = results.caption(variants, scoring, columns)
    if form == "markdown" and not asked:
        return _written(form, results.table(short, columns), [caption, *notes])
    return _written(form, results.table(variants, columns), [caption])


def warn_of_uncounted(variants: Variants) -> None:
    for run in (run for variant in variants for run in variant["runs"]):
        if run["status"] not in ("finished", "not started"):
            log.warning(f"{run['folder']} is left out: {run.get('error', run['status'])}")


def _of_rows(files: Mapping[str, Path], form: str, asked: Sequence[str] | None) -> str:
    stems = {os.path.splitext(name)[0]: path for name, path in files.items()}  # noqa: PTH122
    found = paired.compare(stems if len(stems) == len(files) else files, asked)
    if form == "csv":
        return tabular.csv_text(paired.numbers(found)).removesuffix("\n")
    return _written(form, paired.table(found), [paired.caption(found)])


def tabulate(paths: Sequence[Path], form: str, asked: Sequence[str] | None) -> str:
    given = named(paths)
    files = {n: p for n, p in given.items() if p.suffix.lower() in SUFFIXES and not p.is_dir()}
    if files == given:
        return _of_rows(files, form, asked)
    if files:
        raise UserError("give either runs and sweeps, or files from `cmm eval --rows`")
    variants, scorings = [], []
    for name, path in given.items():
        if is_sweep(path):
            plan, prefix = read_plan(path), f"{name}: " * (len(given) > 1)
            found = results.summarize(path, plan)
            variants += [variant | {"variant": prefix + variant["variant"]} for variant in found]
            scorings += [plan.score] if plan.score else []
    runs = _as_variants({name: path for name, path in given.items() if not is_sweep(path)})
    variants += results.summarize(Path(), runs)
    warn_of_uncounted(variants)
    if len(segments := {scoring.segments for scoring in scorings}) > 1:
        raise UserError(
            f"these sweeps were scored after {' and '.join(map(str, sorted(segments)))} segments, "
            "so their figures share no column; give them the same score.segments"
        )
    return of_variants(variants, scorings[0] if scorings else None, form, asked)
