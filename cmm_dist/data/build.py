"""From a source of puzzles to a shard folder."""

import itertools
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.data import selection
from cmm_dist.data.puzzles import Puzzles
from cmm_dist.data.readers.arrays import GROUPS
from cmm_dist.data.readers.sources import PuzzleSource, locate_split, open_puzzles, splits_in
from cmm_dist.data.rows import Spool, has_label, row_type, to_puzzles
from cmm_dist.data.shards.augment import augmented
from cmm_dist.data.shards.manifest import MANIFEST, SPLITS, Manifest
from cmm_dist.data.shards.overlap import KeySet, Questions, count_leaks, warn_of_leaks
from cmm_dist.data.shards.staging import staged
from cmm_dist.data.shards.tars import write_split
from cmm_dist.errors import UserError, explained
from cmm_dist.files import write_atomically
from cmm_dist.log import log
from cmm_dist.tasks import Task, files_of, get_task, kind_named, kinds_to_try
from cmm_dist.tasks.base import hash_boards
from cmm_dist.tasks.contract import check_contract, check_size

DEFAULT_COUNT = 1000
USUAL = -1
"""As a count: all of a user's own data, and else DEFAULT_COUNT, as the benchmarks have it."""


@dataclass(frozen=True)
class Recipe:
    """The flags of `cmm shards`."""

    out: Path | None = None
    task: str | None = None
    train: Path | Sequence[Path] | None = None
    test: Path | Sequence[Path] | None = None
    generate: bool = False
    size: int | None = None
    clues: int | None = None
    count: int | None = USUAL
    """None takes every puzzle of the source."""
    test_count: int | None = None
    validation: int = 0
    augment: int | None = None
    reveal: int = 0
    seed: int = 0
    skip_bad: bool = False
    overwrite: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)


def build_shards(recipe: Recipe) -> tuple[Path, Manifest]:
    given = [*as_paths(recipe.train), *as_paths(recipe.test)]
    if built := files_of(recipe.task, *given).build_shards(recipe):
        return built
    _refuse_conflicts(recipe)
    sources = _open_files(recipe)
    task = next(iter(sources.values())).task if sources else _task_without_files(recipe)
    if recipe.count == USUAL:
        takes_all = "train" in sources and not task.benchmark_repository
        recipe = replace(recipe, count=None if takes_all else DEFAULT_COUNT)
    if recipe.size not in (None, task.size):
        raise UserError(f"--size {recipe.size} does not fit these puzzles, each a {task}")
    augment = task.default_variants if recipe.augment is None else recipe.augment
    if augment > task.max_variants:
        raise UserError(
            f"a {task} has at most {task.max_variants:,} variants; lower --augment {augment}"
        )
    if recipe.reveal and not (task.reveals and augment):
        raise UserError(
            "--reveal adds clues to the variants of a puzzle such as Sudoku; it needs both"
        )
    _try_task(task, recipe, sources)
    with writing_shards(recipe, task) as (out, folder, scratch):
        if not sources and not recipe.generate:
            sources = _open_benchmark(task, recipe.skip_bad)
        spools = {split: Spool(scratch / split, task) for split in SPLITS}
        names = _gather(recipe, sources, spools, scratch)
        leaks = _leaks(spools)
        _refuse_full_disk(out, spools["train"], augment, scratch)
        shards = [
            shard
            for split in SPLITS
            for shard in write_split(
                folder, split, _blocks(split, spools, augment, recipe, scratch)
            )
        ]
        skipped = sum(source.skipped for source in sources.values())
        manifest = Manifest(
            task, names, recipe.seed, augment, tuple(shards), leaks, skipped, recipe.reveal
        )
        write_atomically(folder / MANIFEST, manifest.to_json())
    if short := manifest.base_puzzles * (augment + 1) - manifest.count("train"):
        log.warning(
            f"{short:,} variants fewer than asked for: some puzzles do not have {augment:,} that "
            "differ from each other and from every held-out puzzle"
        )
    for split in {"train", "test"} - set(manifest.sources):
        log.warning(f"these shards have no {split} puzzles; --{split} PATH adds some")
    return out, manifest


@contextmanager
def writing_shards(recipe: Recipe, task: Task) -> Iterator[tuple[Path, Path, Path]]:
    """Yield the recipe's output folder, the staging folder to fill, and one for scratch files."""
    out = (recipe.out or Path("data") / task.name).expanduser()
    inputs = [*as_paths(recipe.train), *as_paths(recipe.test)]
    remedy = ". Any older shards there are unchanged; put that right, or choose another --out"
    with (
        explained(f"cannot write shards to {out}", remedy),
        staged(out, inputs, recipe.overwrite) as (folder, scratch),
    ):
        yield out, folder, scratch


def as_paths(given: Path | Sequence[Path] | None) -> list[Path]:
    return [] if given is None else [given] if isinstance(given, Path) else list(given)


def _one_path(given: Path | Sequence[Path] | None, split: str) -> Path | None:
    if len(paths := as_paths(given)) > 1:
        raise UserError(f"--{split} takes one path, and only with --task arc several; join them")
    return paths[0] if paths else None


def _refuse_conflicts(recipe: Recipe) -> None:
    if recipe.generate and recipe.train:
        raise UserError("--generate and --train both name the training puzzles; give one")
    if recipe.generate and recipe.count is None:
        raise UserError("--generate needs a number for --count")
    if not recipe.generate and recipe.clues is not None:
        raise UserError("--clues applies to generated Sudoku; add --generate")
    if not (recipe.generate or recipe.train or recipe.test) and recipe.size is not None:
        raise UserError("--size applies to generated puzzles; add --generate")
    if recipe.test and not (recipe.train or recipe.generate) and recipe.validation:
        raise UserError("--validation is set aside from training puzzles; add --train PATH")


def _task_without_files(recipe: Recipe) -> Task:
    kind = kind_named(recipe.task) if recipe.task else kinds_to_try()[0][0]
    if not (kind.has("generate") if recipe.generate else kind.benchmark_repository):
        lacking = "generator" if recipe.generate else "benchmark to download"
        other = ", or --generate" if kind.has("generate") else ""
        raise UserError(f"the task {kind.name} has no {lacking}; give --train PATH{other}")
    size = recipe.size or kind.benchmark_size or (kind.sizes[0] if len(kind.sizes) == 1 else 0)
    if not size:
        raise UserError(f"the task {kind.name} has no usual size; give the board's side as --size")
    return get_task(kind.name, size, recipe.options)


def _open_files(recipe: Recipe) -> dict[str, PuzzleSource]:
    paths = {"train": _one_path(recipe.train, "train"), "test": _one_path(recipe.test, "test")}
    if paths["train"] and not paths["test"] and {"train", "test"} <= splits_in(paths["train"]):
        paths["test"] = paths["train"]
    located = {split: locate_split(path, split) for split, path in paths.items() if path}
    task: Task | str | None = recipe.task
    files = files_of(task, *located.values(), hints=recipe.options)
    options = {key: value for key, value in recipe.options.items() if key not in files.given}
    if options and files.takes_values:
        raise UserError(
            f"{recipe.task} take shape and values from the data; leave out --option {min(options)}"
        )
    if located and (surveyed := files.survey(located)):
        task = surveyed
        if recipe.validation and (located["train"] / GROUPS).exists():
            log.warning(
                f"{located['train']} may hold variants of one puzzle, which {task.name} cannot "
                "tell; a variant in the validation split then overstates its score"
            )
    sources = {
        split: open_puzzles(
            path,
            split=split,
            labelled=True,
            skip_bad=recipe.skip_bad,
            task=task,
            originals=True,
            hints=files.given,
        )
        for split, path in located.items()
    }
    if options:
        for source in sources.values():
            source.task = get_task(
                source.task.name, source.task.size, source.task.options | options
            )
    if len({source.task for source in sources.values()}) > 1:
        raise UserError(
            f"{paths['train']} holds {sources['train'].task} puzzles and {paths['test']} holds "
            f"{sources['test'].task} puzzles; one shard folder takes one kind and size"
        )
    return sources


def _try_task(task: Task, recipe: Recipe, sources: dict[str, PuzzleSource]) -> None:
    """On a few puzzles, before the long work. Each label is checked again as it is made."""
    for source in sources.values():
        if len(rows := source.peek()):
            labels = np.where(has_label(rows)[:, None], rows["labels"], rows["inputs"])
            return check_contract(task, rows["inputs"], labels)
    if recipe.generate:
        check_size(task)
        rng = random_stream(recipe.seed, "trial")
        check_contract(task, *selection.generated(task, 2, rng, recipe.clues))


def _open_benchmark(task: Task, skip_bad: bool) -> dict[str, PuzzleSource]:
    from cmm_dist.data.readers.hub import download

    sources = {}
    for split in ("train", "test"):
        path = download(task.benchmark_repository, f"{split}.csv")
        sources[split] = open_puzzles(path, labelled=True, skip_bad=skip_bad, task=task.name)
        sources[split].source = f"huggingface:{task.benchmark_repository}"
    return sources


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """A stream for each purpose, so that changing one flag leaves the other draws as they were."""
    return np.random.default_rng([*purpose.encode(), seed])


def _gather(
    recipe: Recipe, sources: dict[str, PuzzleSource], spools: dict[str, Spool], scratch: Path
) -> dict[str, str]:
    """Fill the spools, and return the source of each split that has puzzles."""
    names = {split: source.source for split, source in sources.items()}
    if "train" in sources:
        rng = random_stream(recipe.seed, "train")
        total = selection.draw(
            sources["train"],
            (spools["train"], recipe.count),
            (spools["validation"], recipe.validation),
            rng,
            scratch,
        )
        names["validation"] = names["train"]
        if total > len(spools["train"]) + len(spools["validation"]):
            log.info(
                f"drew {len(spools['train']):,} of the {total:,} training puzzles with seed "
                f"{recipe.seed}; --count N draws another number, and --count all takes every one"
            )
        elif recipe.count not in (None, DEFAULT_COUNT, len(spools["train"])):
            log.warning(f"--count {recipe.count}: only {len(spools['train']):,} puzzles are there")
    if "test" in sources:
        rng = random_stream(recipe.seed, "test")
        selection.draw(sources["test"], (spools["test"], recipe.test_count), None, rng, scratch)
    if recipe.generate:
        tests = DEFAULT_COUNT if recipe.test_count is None else recipe.test_count
        # Held-out puzzles first, so that they stay the same when --count changes.
        wanted = {"test": tests, "validation": recipe.validation, "train": recipe.count or 0}
        taken = [hash_boards(block) for block in _questions(spools["test"])()]
        for split, count in wanted.items():
            if split not in sources:
                rng = random_stream(recipe.seed, split)
                taken += selection.generate(spools[split], count, recipe.clues, taken, rng)
                names[split] = "generated"
    return {split: names[split] for split in SPLITS if len(spools[split])}


def _questions(spool: Spool) -> Questions:
    return lambda: (rows["inputs"] for rows in spool.blocks())


def _leaks(spools: dict[str, Spool]) -> dict[str, dict[str, int]]:
    leaks, train = {}, spools["train"]
    for split in ("validation", "test"):
        if len(spools[split]):
            leaks[split] = count_leaks(train.task, _questions(train), _questions(spools[split]))
            warn_of_leaks(split, len(spools[split]), leaks[split])
    return leaks


def _refuse_full_disk(out: Path, train: Spool, augment: int, scratch: Path) -> None:
    task: Task = train.task
    needed = len(train) * (augment * row_type(task).itemsize + (augment + 1) * 2 * task.seq_len)
    if needed > (free := shutil.disk_usage(scratch).free):
        raise UserError(
            f"{len(train):,} puzzles with {augment:,} variants each need {needed / 1e9:,.1f} GB "
            f"while they are built, and {out} has {free / 1e9:,.1f} GB free; lower --augment or "
            "--count, or choose another --out"
        )


def _blocks(
    split: str, spools: dict[str, Spool], augment: int, recipe: Recipe, scratch: Path
) -> Iterator[tuple[int, Puzzles]]:
    spool = spools[split]
    for rows in spool.blocks():
        yield 0, to_puzzles(spool.task, rows)
    if split == "train" and len(spool):
        questions = itertools.chain(*(_questions(spools[s])() for s in ("validation", "test")))
        held_out = KeySet(map(hash_boards, questions))
        rng = random_stream(recipe.seed, "augment")
        yield from augmented(spool, augment, recipe.reveal, held_out, rng, scratch)
