"""Build a shard folder from a source of puzzles: `cmm shards` and `cmm_dist.build_shards`."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.data.puzzles import Puzzles, Spool, has_label, row_type, to_puzzles
from cmm_dist.data.readers.files import GROUPS, INPUTS, locate_split, splits_in
from cmm_dist.data.readers.reader import find_reader, kind_for_values
from cmm_dist.data.readers.sources import PuzzleSource, open_puzzles
from cmm_dist.data.recipe import DEFAULT_COUNT, USUAL, Recipe
from cmm_dist.data.selection import Splits, generated, random_stream
from cmm_dist.data.shards.augment import augmented
from cmm_dist.data.shards.manifest import MANIFEST, SPLITS, Manifest
from cmm_dist.data.shards.overlap import KeySet, keys_of, measure_overlap, overlap_note
from cmm_dist.data.shards.staging import staged
from cmm_dist.data.shards.tars import write_split
from cmm_dist.errors import UserError, explained
from cmm_dist.tasks import Task, board_kinds, get_task, kind_named
from cmm_dist.tasks.base import hash_boards
from cmm_dist.tasks.contract import check_contract, check_size
from cmm_dist.utils.files import write_atomically
from cmm_dist.utils.log import log


def build_from_keywords(out: str | Path, train: Any, test: Any, flags: dict[str, Any]) -> Path:
    """`build_shards` for Python, where `train` and `test` may also be `(inputs, labels)`."""
    known = [each.name for each in fields(Recipe)]
    if unknown := sorted(flags.keys() - known):
        raise UserError(f"build_shards takes no `{unknown[0]}`; it takes {', '.join(known[1:])}")
    in_memory = isinstance(train, tuple) or isinstance(test, tuple)
    if in_memory and not find_reader(flags.setdefault("task", kind_for_values().name)).takes_values:
        kind = kind_for_values().name
        raise UserError(f"arrays are read as {kind}; give a file for the task {flags['task']}")
    with tempfile.TemporaryDirectory() as scratch:
        train, test = _as_path(train, Path(scratch, "train")), _as_path(test, Path(scratch, "test"))
        return build_shards(Recipe(Path(out), train=train, test=test, **flags))[0]


def _as_path(source: Any, spare: Path) -> Path | list[Path] | None:
    """The path or paths of a source. Pairs in memory are first saved beside `spare`."""
    if isinstance(source, list) and all(isinstance(path, str | Path) for path in source):
        return [Path(path) for path in source]
    if isinstance(source, list):
        raise UserError(
            f"{spare.name} must be a path, a list of paths, or a tuple (inputs, labels)"
        )
    if not isinstance(source, tuple):
        return None if source is None else Path(source)
    if len(source) != 2 or len(source[0]) != len(source[1]):
        raise UserError(f"{spare.name} must be (inputs, labels), with one label for each input")
    if all(hasattr(part, "shape") for part in source):
        np.savez(spare.with_suffix(".npz"), inputs=source[0], labels=source[1])
        return spare.with_suffix(".npz")
    with spare.with_suffix(".jsonl").open("w") as file:
        for question, answer in zip(*source, strict=True):
            record = {"input": question, "output": answer}
            print(json.dumps(record, default=lambda array: array.tolist()), file=file)
    return spare.with_suffix(".jsonl")


def build_shards(recipe: Recipe) -> tuple[Path, Manifest]:
    if built := find_reader(recipe.task, *recipe.inputs).build_shards(recipe):
        return built
    _refuse_conflicts(recipe)
    sources = _open_files(recipe)
    task = next(iter(sources.values())).task if sources else _task_without_files(recipe)
    recipe = _with_defaults(recipe, task)
    _try_task(task, recipe, sources)
    with writing_shards(recipe, task) as (out, folder, scratch):
        if not sources and not recipe.generate:
            sources = _open_benchmark(task, recipe.skip_bad)
        splits = Splits(task, recipe, sources, scratch)
        manifest = _write(folder, splits, recipe, sources, scratch)
    if short := manifest.base_puzzles * (manifest.augment + 1) - manifest.count("train"):
        log.warning(
            f"{short:,} variants fewer than asked for: some puzzles do not have "
            f"{manifest.augment:,} that differ from each other and from every held-out puzzle"
        )
    for split in {"train", "test"} - set(manifest.sources):
        log.warning(f"these shards have no {split} puzzles; --{split} PATH adds some")
    return out, manifest


@contextmanager
def writing_shards(recipe: Recipe, task: Task) -> Iterator[tuple[Path, Path, Path]]:
    """Yield the recipe's output folder, the staging folder to fill, and one for scratch files."""
    out = (recipe.out or Path("data") / task.name).expanduser()
    remedy = ". Any older shards there are unchanged; fix the cause, or choose another --out"
    with (
        explained(f"cannot write shards to {out}", remedy),
        staged(out, recipe.inputs, recipe.overwrite) as (folder, scratch),
    ):
        yield out, folder, scratch


def _refuse_conflicts(recipe: Recipe) -> None:
    for split in ("train", "test"):
        if len(recipe.paths(split)) > 1:
            raise UserError(
                f"--{split} takes one path, unless the task is arc; join the files into one"
            )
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


def _with_defaults(recipe: Recipe, task: Task) -> Recipe:
    """Fill in the flags whose default depends on the task, and refuse those that do not fit it."""
    if recipe.count == USUAL:
        takes_all = recipe.train and not task.benchmark_repository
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
            "--reveal adds clues to the variants of a puzzle, so it needs both a task with "
            "clues, such as Sudoku, and --augment above 0"
        )
    if not recipe.keep_overlap and _has_unknown_variants(recipe, task):
        if recipe.validation:
            raise UserError(
                f"{recipe.paths('train')[0]} holds variants of each puzzle, and the task "
                f"{task.name} cannot tell which belong together, so validation puzzles drawn from "
                "it would be trained on. Give a folder that was built without augmentation"
            )
        recipe = replace(recipe, validation=0)
    return replace(recipe, augment=augment)


def _has_unknown_variants(recipe: Recipe, task: Task) -> bool:
    """Whether the training source is an augmented HRM or TRM folder that is read as plain pairs."""
    if not recipe.train or task.max_variants or task.symbols:
        return False
    folder = locate_split(recipe.paths("train")[0], "train")
    if not (folder / GROUPS).exists():
        return False
    try:
        starts, inputs = (np.load(folder / name, mmap_mode="r") for name in (GROUPS, INPUTS))
    except (OSError, ValueError, EOFError):
        raise UserError(f"{folder / GROUPS} is damaged") from None
    return bool(starts.size - 1 < len(inputs))


def _task_without_files(recipe: Recipe) -> Task:
    kind = kind_named(recipe.task) if recipe.task else board_kinds()[0]
    if not (kind.has("generate") if recipe.generate else kind.benchmark_repository):
        lacking = "generator" if recipe.generate else "benchmark to download"
        other = ", or --generate" if kind.has("generate") else ""
        raise UserError(f"the task {kind.name} has no {lacking}; give --train PATH{other}")
    size = recipe.size or kind.benchmark_size or (kind.sizes[0] if len(kind.sizes) == 1 else 0)
    if not size:
        raise UserError(f"the task {kind.name} has no usual size; give the board's side as --size")
    return get_task(kind.name, size, recipe.options)


def _open_files(recipe: Recipe) -> dict[str, PuzzleSource]:
    """The source of each split. A folder given as --train also brings its held-out splits."""
    paths = {split: path for split in ("train", "test") for path in recipe.paths(split)}
    if "train" in paths and "train" in (present := splits_in(paths["train"])):
        if "test" in present:
            paths.setdefault("test", paths["train"])
        if "validation" in present and recipe.validation is None:
            paths["validation"] = paths["train"]
    located = {split: locate_split(path, split) for split, path in paths.items()}
    task: Task | str | None = recipe.task
    reader = find_reader(task, *located.values(), hints={**recipe.options, **recipe.columns})
    options = {key: value for key, value in recipe.options.items() if key not in reader.given}
    if options and reader.takes_values:
        raise UserError(
            f"the task {recipe.task} takes its shape and values from the data; leave out --option "
            f"{min(options)}"
        )
    if located and (surveyed := reader.survey(located)):
        task = surveyed
    sources = {
        split: open_puzzles(
            path,
            split=split,
            labelled=True,
            skip_bad=recipe.skip_bad,
            task=task,
            originals=True,
            hints=reader.given,
        )
        for split, path in located.items()
    }
    for split, source in sources.items():
        if options:
            found = source.task
            source.task = get_task(found.name, found.size, found.options | options)
        if "train" in sources and source.task != sources["train"].task:
            raise UserError(
                f"{located['train']} holds {sources['train'].task} puzzles and {located[split]} "
                f"holds {source.task} puzzles; one shard folder takes one kind and size"
            )
    return sources


def _try_task(task: Task, recipe: Recipe, sources: dict[str, PuzzleSource]) -> None:
    """Try the task's code on a few puzzles before the long work starts."""
    for source in sources.values():
        if len(rows := source.peek()):
            labels = np.where(has_label(rows)[:, None], rows["labels"], rows["inputs"])
            return check_contract(task, rows["inputs"], labels)
    if recipe.generate:
        check_size(task)
        check_contract(task, *generated(task, 2, random_stream(recipe.seed, "trial"), recipe.clues))


def _open_benchmark(task: Task, skip_bad: bool) -> dict[str, PuzzleSource]:
    from cmm_dist.data.readers.hub import download

    sources = {}
    for split in ("train", "test"):
        path = download(task.benchmark_repository, f"{split}.csv")
        sources[split] = open_puzzles(path, labelled=True, skip_bad=skip_bad, task=task.name)
        sources[split].source = f"huggingface:{task.benchmark_repository}"
    return sources


def _write(
    folder: Path, splits: Splits, recipe: Recipe, sources: dict[str, PuzzleSource], scratch: Path
) -> Manifest:
    train, augment = splits.spools["train"], recipe.augment or 0
    _refuse_full_disk(train, augment, scratch)
    present = [split for split in SPLITS if len(splits.spools[split])]
    origins = {split: source.source for split, source in sources.items()}
    names = {split: origins.get(split, origins.get("train", "generated")) for split in present}
    leaks = {split: _overlap(splits, split, recipe) for split in present if split != "train"}
    shards = [
        shard
        for split in present
        for shard in write_split(folder, split, _blocks(splits, split, recipe, scratch))
    ]
    skipped = sum(source.skipped for source in sources.values())
    manifest = Manifest(
        train.task, names, recipe.seed, augment, tuple(shards), leaks, skipped, recipe.reveal
    )
    write_atomically(folder / MANIFEST, manifest.to_json())
    return manifest


def _overlap(splits: Splits, split: str, recipe: Recipe) -> dict[str, int]:
    """What the manifest records about a held-out split's overlap with training."""
    if not recipe.keep_overlap:
        return {"equivalent": 0, "identical": 0, "removed": splits.removed[split]}
    train = splits.spools["train"]
    questions = (rows["inputs"] for rows in train.blocks())
    counts = measure_overlap(train.task, questions, splits.spools[split].questions())
    if counts["equivalent"]:
        log.warning(f"{overlap_note(counts['equivalent'], split)}; every score will say so")
    return counts


def _refuse_full_disk(train: Spool, augment: int, scratch: Path) -> None:
    task = train.task
    needed = len(train) * (augment * row_type(task).itemsize + (augment + 1) * 2 * task.seq_len)
    if needed > (free := shutil.disk_usage(scratch).free):
        raise UserError(
            f"{len(train):,} puzzles with {augment:,} variants each need {needed / 1e9:,.1f} GB "
            f"while they are built, and the disk has {free / 1e9:,.1f} GB free; lower --augment or "
            "--count, or choose another --out"
        )


def _blocks(
    splits: Splits, split: str, recipe: Recipe, scratch: Path
) -> Iterator[tuple[int, Puzzles]]:
    """(variant number, block) pairs: the split's puzzles, and for training then their variants."""
    spool, task = splits.spools[split], splits.spools[split].task
    for rows in spool.blocks():
        yield 0, to_puzzles(task, rows)
    if split == "train" and recipe.augment:
        held_out = (splits.spools[other].questions() for other in ("validation", "test"))
        boards = KeySet(keys_of(task, hash_boards, questions) for questions in held_out)
        classes = list(splits.held_out().values()) if recipe.reveal else []
        rng = random_stream(recipe.seed, "augment")
        yield from augmented(spool, recipe.augment, recipe.reveal, boards, classes, rng, scratch)
