"""Expand a sweep file into runs. Later sources win: base, settings, variant, and then grid."""

import itertools
import json
import math
import re
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import pydantic
from pydantic import Field

from cmm_dist.config.loader import (
    flatten,
    load_config,
    parse_yaml,
    read_overrides,
    replace_settings,
)
from cmm_dist.config.schema import Config, Count, Section, Text
from cmm_dist.errors import UserError
from cmm_dist.storage.card import explain
from cmm_dist.tools.sweep.plan import Job, Member, Plan, Scoring
from cmm_dist.utils.log import log
from cmm_dist.utils.text import read_text
from cmm_dist.utils.urls import without_secrets

Settings = dict[str, Any]
MAX_RUNS = 1000  # also the size of Slurm's largest array, by default
_MAX_FOLDER_NAME = 200
_SET_BY_THE_SWEEP = {"run.dir": "out", "run.seed": "seeds"}


class _File(Section):
    base: Text
    out: Text
    seeds: Annotated[list[Count], Field(min_length=1)] | None = None
    settings: Settings | None = None
    variants: dict[Text, Settings | None] | None = None
    cumulative: bool = False
    grid: Settings | None = None
    score: Scoring | None = None


class Sweep(NamedTuple):
    folder: Path
    plan: Plan
    jobs: list[Job]  # seed by seed, so that an unfinished sweep already compares all variants


def _read(path: Path) -> _File:
    tree = parse_yaml(read_text(path), str(path))
    keys = f"A sweep file has the keys {', '.join(_File.model_fields)}"
    if not isinstance(tree, dict):
        raise UserError(f"{path} is not a sweep file. {keys}")
    if unknown := [str(key) for key in tree if key not in _File.model_fields]:
        raise UserError(f"{path}: unknown key {unknown[0]}. {keys}")
    if "score" in tree and str(tree["score"]).lower() in ("none", "true", "false"):
        tree["score"] = None if str(tree["score"]).lower() == "false" else {}
    try:
        return _File.model_validate(tree)
    except pydantic.ValidationError as error:
        raise UserError(f"{path}: {explain(error)}") from None


def _variants(file: _File) -> dict[str, Settings]:
    variants: dict[str, Settings] = {}
    for name, tree in (file.variants or {}).items():
        own = flatten(tree or {})
        parent = own.pop("from", next(reversed(variants), None) if file.cumulative else None)
        if parent is not None and str(parent) not in variants:
            raise UserError(f"variant {name}: `from: {parent}` names no variant above it")
        variants[name] = (variants[parent] if parent else {}) | own
    return variants or {"": {}}


def _word(key: str, value: Any) -> str:
    return f"{key}={value if isinstance(value, str) else json.dumps(value)}"


def _cell_name(variant: str, point: Settings) -> str:
    words = [without_secrets(_word(key, value)) for key, value in point.items()]
    return " ".join([variant, *words]).strip() or "base"


def _cells(file: _File) -> list[tuple[str, Settings]]:
    """Each variant at each point of the grid, with its name."""
    variants, grid = _variants(file), flatten(file.grid or {})
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise UserError(f"grid: {key} needs a list of values, such as [1e-3, 3e-3]")
        if clashing := [name for name, settings in variants.items() if key in settings]:
            raise UserError(f"{key} is both in the grid and in variant {clashing[0]}; keep one")
    count = len(variants) * math.prod(map(len, grid.values())) * len(file.seeds or [0])
    if count > MAX_RUNS:
        raise UserError(
            f"the sweep makes {count:,} runs, and the limit is {MAX_RUNS:,}; split it into "
            "several files"
        )
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    return [
        (_cell_name(name, point), settings | point)
        for name, settings in variants.items()
        for point in points
    ]


def _config(base: str | Path, name: str, settings: Settings) -> Config:
    for key, remedy in _SET_BY_THE_SWEEP.items():
        if key in settings:
            raise UserError(f"the sweep sets {key} for each run; use `{remedy}:` instead")
    words = [_word(key, value) for key, value in settings.items()]
    read_overrides(words, f"variant {name}")  # `load_config` would blame the command line
    try:
        return load_config(base, words)
    except UserError as error:
        raise UserError(f"variant {name}: {error}") from None


def _folder_name(variant: str) -> str:
    name = re.sub(r"[^\w.=+-]+", "_", variant).strip("._-")
    if not name or len(name.encode()) > _MAX_FOLDER_NAME:
        raise UserError(f"no folder can be named after {variant!r}; give a short, plain name")
    return name


def _jobs(file: _File, base: str | Path) -> list[Job]:
    if file.seeds and len(set(file.seeds)) < len(file.seeds):
        raise UserError("a seed is given twice, which would understate the spread")
    configs: dict[str, Config] = {}
    owners: dict[str, str] = {}
    for name, settings in _cells(file):
        folder = _folder_name(name).casefold()  # as macOS sees it
        if folder in owners:
            raise UserError(f"{owners[folder]!r} and {name!r} would share a folder; rename one")
        config = _config(base, name, flatten(file.settings or {}) | settings)
        if twin := next((other for other in configs if configs[other] == config), None):
            log.warning(f"the variants {twin!r} and {name!r} have the same settings")
        owners[folder], configs[name] = name, config
    jobs = []
    for seed in file.seeds or [next(iter(configs.values())).run.seed]:
        for name, config in configs.items():
            member = Member(variant=name, seed=seed, folder=f"{_folder_name(name)}/seed-{seed}")
            own = {"run.seed": seed, "run.dir": str(Path(file.out).expanduser() / member.folder)}
            jobs.append(Job(member, replace_settings(config, own)))
    return jobs


def expand(path: Path) -> Sweep:
    """Every run's settings, validated. Writes nothing."""
    file = _read(path)
    beside = path.parent / Path(file.base).expanduser()
    itself = beside.resolve() == path.resolve()  # a sweep file named after the preset it uses
    base = path.stem if itself else beside if beside.is_file() else file.base
    try:
        jobs = _jobs(file, base)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    plan = Plan(members=[job.member for job in jobs], score=file.score)
    return Sweep(Path(file.out).expanduser(), plan, jobs)
