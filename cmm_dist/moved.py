"""Keeps the import paths of earlier releases working. Paths here are within `cmm_dist`."""

import functools
import importlib
import importlib.abc
import importlib.util
import pkgutil
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

# `module` for a module or package that moved whole, and `module:name` for a name that left one.
# The new name is given only where it differs.
MOVED = {
    "config": "settings.schema",
    "config_loader": "settings.loader",
    "data.arc": "parts.arc",
    "data.arc.catalogue": "data.catalogue",
    "data.arrays": "data.readers.arrays",
    "data.augment": "data.shards.augment",
    "data.grids": "data.readers.grids",
    "data.hub": "data.readers.hub",
    "data.leaks": "data.shards.leaks",
    "data.manifest": "data.shards.manifest",
    "data.notation": "data.readers.notation",
    "data.reader": "data.readers.reader",
    "data.readers.pairs": "parts.pairs.files",
    "data.shards:SHARD_BYTES": "data.shards.tars",
    "data.shards:read_record": "data.shards.tars",
    "data.shards:read_split": "data.shards.tars",
    "data.shards:write_split": "data.shards.tars",
    "data.sources": "data.readers.sources",
    "data.staging": "data.shards.staging",
    "data.stream": "data.shards.stream",
    "data.tables": "data.readers.tables",
    "inference.api:open_problems": "parts.arc.scorer",
    "inference.api:open_questions": "data.readers.questions",
    "inference.arc": "parts.arc",
    "inference.arc.assessment": "inference.assessment",
    "inference.assessment:Alone": "inference.driver",
    "inference.card": "storage.card",
    "inference.describe": "storage.describe",
    "inference.evaluate:evaluate": "released",
    "inference.evaluate:predict": "released",
    "inference.evaluate:score_puzzles": "released",
    "inference.official": "storage.official",
    "inference.picture:of_grids": "parts.arc.picture",
    "inference.pool:Run": "inference.pool:Trajectory",
    "inference.runtime:compile_for": "released",
    "inference.store": "storage.model_folder",
    "inference.unroll:History": "released",
    "inference.unroll:Segment": "inference.unroll:Unrolled",
    "inference.unroll:follow": "released",
    "inference.unroll:found_and_lost": "released",
    "model.carry:Offer": "model.carry:Batch",
    "model.ends:EmbeddingAndHeads": "model.ends:Ends",
    "model.ends:SequenceEnds": "model.ends:SequenceEmbeddingAndHeads",
    "model.grid": "parts.mixers.grid",
    "model.layers:AttentionBlock": "parts.mixers.attention",
    "model.layers:MlpBlock": "parts.mixers.mlp",
    "model.mixers": "parts.mixers",
    "model.mixers.plain": "model.plain",
    "objective.method": "parts.losses.method",
    "objective.wave": "parts.maze.wave",
    "parts.arc.assessment": "inference.assessment",
    "parts.arc.catalogue": "data.catalogue",
    "parts.arc.kept_votes:forget_votes": "parts.arc.released",
    "parts.arc.polling:Part": "parts.arc.polling:Boards",
    "parts.arc.polling:cast": "parts.arc.released",
    "parts.arc.polling:poll": "parts.arc.released",
    "parts.arc.solve:solve": "parts.arc.released",
    "parts.losses.method:Segment": "objective.supervised:SupervisedSegment",
    "parts.mixers.grid:GridEnds": "parts.mixers.grid:GridEmbeddingAndHeads",
    "parts.mixers.plain": "model.plain",
    "report.drawing:grids": "parts.arc.gallery",
    "report.probe:probe_arc": "parts.arc.gallery",
    "report.subjects:Run": "report.subjects:LoggedRun",
    "run_folder": "storage.run_folder",
    "schedule": "settings.schedule",
    "settings.schema:Options": "settings.schema:OpenSection",
    "shapes": "settings.shapes",
    "slots": "settings.slots",
    "slurm": "cluster.slurm",
    "slurm.batch": "cli.batch",
    "storage.model_folder:is_few_shot": "released",
    "storage.votes": "parts.arc.kept_votes",
    "sweep.results:markdown": "tabular",
    "tasks.arc": "parts.arc",
    "tasks.maze": "parts.maze",
    "tasks.maze_misfit": "parts.maze.drawings",
    "tasks.pairs": "parts.pairs",
    "tasks.sudoku": "parts.sudoku",
    "training.check": "cluster.check",
    "training.checkpoint": "storage.checkpoint",
    "training.muon": "parts.optimizers.muon",
    "training.optimizer:AdamAtan2": "parts.optimizers.adam",
}
_PACKAGE = "cmm_dist."
Function = TypeVar("Function", bound=Callable[..., Any])


def renamed(**new_names: str) -> Callable[[Function], Function]:
    """`@renamed(old="new")`: the argument `new` may still be passed as `old`."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*args: Any, **named: Any) -> Any:
            return function(*args, **{new_names.get(key, key): named[key] for key in named})

        return cast(Function, call)

    return decorate


class _Alias(importlib.abc.Loader):
    """Gives the very module that the new path gives, so that patching one patches both."""

    def __init__(self, target: str) -> None:
        self._target = target

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._target)

    def get_code(self, _: str) -> CodeType:
        """For `python -m`, which users' copies of the Slurm script call."""
        spec: Any = importlib.util.find_spec(self._target)
        return spec.loader.get_code(self._target)


class _WithOldNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        def old_name(name: str) -> Any:
            if target := MOVED.get(f"{self.name.removeprefix(_PACKAGE)}:{name}"):
                return pkgutil.resolve_name(_PACKAGE + target + f":{name}" * (":" not in target))
            raise AttributeError(f"module {self.name!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = old_name
        super().exec_module(module)


class OldPaths(importlib.abc.MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(_PACKAGE):
            return None
        own = name.removeprefix(_PACKAGE)
        package, _, module = own.rpartition(".")
        if own in MOVED or package in MOVED:
            home = MOVED.get(own) or f"{MOVED[package]}.{module}"
            return ModuleSpec(name, _Alias(_PACKAGE + home))
        if not any(old.startswith(f"{own}:") for old in MOVED):
            return None
        if (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _WithOldNames(name, spec.origin)
        return spec
