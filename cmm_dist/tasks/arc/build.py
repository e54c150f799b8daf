"""`cmm shards --task arc`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmm_dist.data.build import writing_shards
from cmm_dist.data.catalogue import Catalogue
from cmm_dist.data.recipe import USUAL, Recipe
from cmm_dist.data.selection import random_stream
from cmm_dist.data.shards.manifest import MANIFEST, SPLITS, Manifest
from cmm_dist.data.shards.overlap import overlap_note
from cmm_dist.errors import UserError
from cmm_dist.tasks.arc import MAX_SIDE, Arc
from cmm_dist.tasks.arc.json_tasks import CHALLENGES, SOLUTIONS, beside
from cmm_dist.tasks.arc.leaks import find_copies, giveaways
from cmm_dist.tasks.arc.problem import Problem, listed
from cmm_dist.tasks.arc.shards import write_problems
from cmm_dist.tasks.arc.sources import Source, open_tasks
from cmm_dist.tasks.arc.variants import MAX_VARIANTS, draw_variants
from cmm_dist.utils.files import write_atomically
from cmm_dist.utils.log import log

DEFAULT_VARIANTS = 1000
Copies = dict[Problem, list[Problem]]  # the training tasks that copy each held-out task


def build_shards(recipe: Recipe) -> tuple[Path, Manifest]:
    _refuse_conflicts(recipe)
    task = Arc(recipe.size or MAX_SIDE)
    train, test = (_open(recipe.paths(split), recipe.skip_bad) for split in ("train", "test"))
    given = [problem for source in train for problem in source.problems]
    given += [replace(p, split="test") for source in test for p in source.to_answer()]
    problems, copies = _chosen(_fitting(_distinct(given), task), recipe)
    problems = [p.for_training() if p.split == "train" else p for p in problems]
    variants = [_variants(problem, recipe) for problem in problems]
    problems, leaks = _without_giveaways(problems, copies, recipe.keep_overlap)
    catalogue = Catalogue.of(problems, variants)
    task = replace(task, identifiers=len(catalogue))

    with writing_shards(recipe, task) as (out, folder, _):
        shards = write_problems(folder, task, problems, catalogue)
        names = {
            split: ", ".join(
                source.name
                for source in (*train, *test)
                if split in _splits_of(source, source in test, recipe)
            )
            for split in dict.fromkeys(shard.split for shard in shards)
        }
        augment, skipped = max(map(len, variants)) - 1, sum(s.skipped for s in (*train, *test))
        manifest = Manifest(task, names, recipe.seed, augment, tuple(shards), leaks, skipped)
        write_atomically(folder / MANIFEST, manifest.to_json())
    counts = {split: sum(problem.split == split for problem in problems) for split in SPLITS}
    log.info(
        f"{', '.join(f'{n:,} {split}' for split, n in counts.items() if n)} tasks, with "
        f"{len(catalogue) - 1:,} variants in all. Training uses the demonstration pairs of every "
        "split"
    )
    return out, manifest


def _refuse_conflicts(recipe: Recipe) -> None:
    foreign = {"generate": recipe.generate, "clues": recipe.clues, "reveal": recipe.reveal}
    if flags := [flag for flag, value in (foreign | {"option": recipe.options}).items() if value]:
        raise UserError(
            f"--{flags[0]} does not apply to ARC; leave it out. To use a smaller canvas, give "
            "--size"
        )
    if not (recipe.train or recipe.test):
        raise UserError(
            "ARC is not downloaded automatically; give its files as --train PATH... --test PATH"
        )
    if (recipe.augment or 0) > MAX_VARIANTS:
        raise UserError(f"an ARC task has at most {MAX_VARIANTS:,} variants; lower --augment")


def _open(paths: Sequence[Path], skip_bad: bool) -> list[Source]:
    # A shell's pattern may name the solutions too.
    return [open_tasks(p, skip_bad) for p in paths if beside(p, SOLUTIONS, CHALLENGES) not in paths]


def _splits_of(source: Source, held_out: bool, recipe: Recipe) -> set[str]:
    if held_out:
        return {"train", "test"}
    drawn = ["validation"] * bool(recipe.validation)
    return {"train", *drawn, *(problem.split for problem in source.problems)}


def _distinct(problems: list[Problem]) -> list[Problem]:
    """A task that is given twice for one split counts once."""
    kept: dict[tuple[object, ...], Problem] = {}
    for problem in problems:
        # Scores and submissions go by name, so there a name must mean one task.
        place = (problem.split, problem.name, problem.split == "train" and problem.content)
        if kept.setdefault(place, problem).content != problem.content:
            raise UserError(f"two {problem.split} tasks are called {problem.name}; rename one")
    return list(kept.values())


def _fitting(problems: list[Problem], task: Arc) -> list[Problem]:
    if not (fitting := [problem for problem in problems if problem.side <= task.size]):
        least = min(problem.side for problem in problems)
        raise UserError(f"no task fits a canvas of --size {task.size}; the smallest needs {least}")
    if large := [problem for problem in problems if problem.side > task.size]:
        held_out = sum(problem.split != "train" for problem in large)
        log.warning(
            f"left out {len(large):,} tasks with a side above --size {task.size}, {held_out:,} of "
            "them held out. Scores are over the smaller tasks alone"
        )
    return fitting


def _chosen(problems: list[Problem], recipe: Recipe) -> tuple[list[Problem], Copies]:
    """The tasks that --validation, --count and --test-count choose, and the copies left out."""

    def drawn(split: str) -> list[Problem]:
        found = [problem for problem in problems if problem.split == split]
        return [found[i] for i in random_stream(recipe.seed, split).permutation(len(found))]

    copies: Copies = {}

    def without_copies(training: list[Problem], held_out: list[Problem]) -> list[Problem]:
        if not recipe.keep_overlap:
            copies.update(find_copies(training, held_out))
        left_out = {copy for found in copies.values() for copy in found}
        return [problem for problem in training if problem not in left_out]

    held_out = [*drawn("test")[: recipe.test_count], *drawn("validation")]
    training, wanted = without_copies(drawn("train"), held_out), recipe.validation or 0
    chosen = list({p.name: p for p in training if p.answers}.values())[:wanted]
    aside = {problem: replace(problem, split="validation") for problem in chosen}
    training = without_copies([p for p in training if p not in aside], [*aside.values()])
    if copies and not training:
        raise UserError(
            "every training task is a copy of a held-out task, so none would be left. Give other "
            "tasks, leave out --train, or add --keep-overlap"
        )
    if len(aside) < wanted:
        raise UserError(
            f"--validation {wanted}: only {len(aside):,} training tasks have test pairs"
        )
    kept = {*training[: None if recipe.count == USUAL else recipe.count], *held_out, *aside}
    return [aside.get(problem, problem) for problem in problems if problem in kept], copies


def _without_giveaways(
    problems: list[Problem], copies: Copies, keep: bool
) -> tuple[list[Problem], dict[str, dict[str, Any]]]:
    """Drop each demonstration that is another task's test pair. Also returns the manifest's leaks.

    A task keeps its key, so a model still finds its embeddings from the task's own file.
    """
    found = list(giveaways(problems if keep else [p for p in problems if p.split != "train"]))
    leaks: dict[str, dict[str, Any]] = {}
    for split in sorted({problem.split for problem in problems} - {"train"}):
        copied = [
            p.name + "".join(f" (as {copy.name})" for copy in each if copy.name != p.name)
            for p, each in copies.items()
            if p.split == split
        ]
        shown = {p: f"{p.name} (by {other.name})" for p, other, _ in found if p.split == split}
        leaks[split] = {"equivalent": len(shown) * keep, "also_in_training": len(copied)}
        leaks[split] |= {"names": copied, "shown_by_another": list(shown.values())}
        if copied:
            log.info(
                f"{len(copied):,} {split} tasks also stand in a training set: {listed(copied)}. "
                "Those copies are removed; `cmm inspect` names them all"
            )
        if shown and keep:
            log.warning(f"{overlap_note(len(shown), split)}: {listed(shown.values())}")
        elif shown:
            log.info(
                f"{len(shown):,} {split} tasks have a test pair that another held-out task shows "
                f"as a demonstration: {listed(shown.values())}. Those demonstrations are removed"
            )
    dropped = set() if keep else {(other, number) for _, other, number in found}

    def trained_on(problem: Problem) -> Problem:
        pairs = [p for n, p in enumerate(problem.demonstrations) if (problem, n) not in dropped]
        return replace(problem, demonstrations=pairs, known_as=problem.key)

    problems = [trained_on(problem) for problem in problems]
    if not any(problem.demonstrations for problem in problems):
        raise UserError("every demonstration is another task's test pair, so none would be left")
    return problems, leaks


def _variants(problem: Problem, recipe: Recipe) -> np.ndarray:
    """They follow from the seed and the task alone, so other tasks can be added later."""
    given, wanted = problem.variants, recipe.augment
    if given is not None and (wanted is None or wanted < len(given)):
        return given if wanted is None else given[: wanted + 1]
    grids = [*(grid for pair in problem.demonstrations for grid in pair), *problem.questions]
    count = DEFAULT_VARIANTS if wanted is None else wanted
    return draw_variants(grids, count, random_stream(recipe.seed, problem.key), given)
