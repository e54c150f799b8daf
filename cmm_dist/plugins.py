"""The registry of parts: tasks, mixers, recursions, loss terms, optimizers and halting rules.

A user's code runs only when the user names it, or has installed it with an entry point.
This module imports no torch, and a built-in part is imported only when it is first needed.
"""

import functools
import importlib
import importlib.util
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Literal, TypeVar

import pydantic

from cmm_dist.config.traits import TRAITS, Traits
from cmm_dist.errors import CmmError, UserError, no_exit
from cmm_dist.utils.fingerprint import fingerprint, source_files
from cmm_dist.utils.log import log

Kind = Literal["task", "mixer", "recursion", "loss", "optimizer", "halting"]
Code = dict[str, str]  # each plugin's fingerprint, and the symbols of a plugin's task
Part = TypeVar("Part", bound=Callable[..., Any])

VARIABLE = "CMM_PLUGINS"  # carries `--plugin` to the processes that a command starts
ACCEPT = "CMM_ACCEPT_EDITS"  # carries `--accept-edits` to them
_METHOD_TERMS = (
    "lm",
    "bce",
    "rep_x",
    "rep_z",
    "equil_x",
    "equil_z",
    "rh_stable",
    "rh_unstable",
    "return_z",
    "rest_z",
)
# The module that registers each built-in part. With this table, settings are checked before
# torch loads.
BUILT_IN: dict[Kind, dict[str, str]] = {
    "task": {name: f"tasks.{name}" for name in ("sudoku", "maze", "pairs", "groups", "arc")},
    "mixer": {
        "mlp": "model.mixers.mlp",
        "attention": "model.mixers.attention",
        "neighbours": "model.mixers.neighbours",
        "learned_groups": "model.mixers.learned_groups",
        "grid": "tasks.sudoku.mixer",
        "lean_grid": "tasks.sudoku.mixer",
        "learned_grid": "tasks.sudoku.learned_grid",
        "groups": "tasks.groups.mixer",
    },
    "recursion": dict.fromkeys(("standard", "feedback"), "model.rules"),
    "loss": dict.fromkeys(_METHOD_TERMS, "objective.terms")
    | {"wave": "tasks.maze.wave", "conflicts": "tasks.groups.conflicts"},
    "optimizer": {
        "adam_atan2": "training.optimizers.adam",
        "adamw": "training.optimizers.adam",
        "muon": "training.optimizers.muon",
    },
    "halting": dict.fromkeys(("bce", "q_learning", "confident", "resting"), "model.halting"),
}
_HOME = "cmm_dist."
_SETTING = {
    "mixer": "model.mixer",
    "recursion": "model.recursion",
    "optimizer": "optim.name",
    "halting": "act.halting",
}


_parts: dict[tuple[Kind, str], Any] = {}
_traits: dict[tuple[Kind, str], Traits] = {}
_fingerprints: dict[tuple[Kind, str], str] = {}  # of users' parts
_sources: dict[tuple[Kind, str], dict[str, bytes]] = {}  # of users' parts, by file name
_loaded: dict[str, str] = {}  # each plugin's module, by the name that the user gave
# the origin of each part that came from another process
_adopted: dict[tuple[Kind, str], str | None] = {}
_told: set[str] = set()  # the accepted edits that the user has been warned of


def register(kind: Kind, name: str, **given: Any) -> Callable[[Part], Part]:
    """Make a class or a function known as the part called `name`. `given` are its `Traits`."""
    try:
        declared = pydantic.TypeAdapter(Traits).validate_python(vars(Traits(**given)))
    except (TypeError, ValueError):
        raise UserError(
            f"cannot register {name} with {given}; it takes role (task, halting or auxiliary), "
            "reads (a list of settings), check (a function), gathers (tokens or state) and "
            "looks_ahead (true or false)"
        ) from None
    if kind not in BUILT_IN:
        raise UserError(f"cannot register a {kind!r}; the kinds are {', '.join(BUILT_IN)}")
    if not isinstance(name, str) or not name.replace("-", "_").isidentifier():
        raise UserError(f"{name!r} is not a valid name for a {kind}; use letters, digits and _")

    def add(part: Part) -> Part:
        home, earlier = BUILT_IN[kind].get(name), _parts.get((kind, name), part)
        if (home and _HOME + home != part.__module__) or (kind, name) == ("loss", "total"):
            raise UserError(f"cmm-dist has a {kind} called {name} already; choose another name")
        # The same definition may come again, as when a notebook's cell runs twice.
        if earlier.__qualname__ != part.__qualname__:
            rivals = " and ".join(f"{p.__module__}.{p.__qualname__}" for p in (earlier, part))
            raise UserError(
                f"{rivals} are both registered as the {kind} {name}; rename one of them"
            )
        _parts[kind, name], _traits[kind, name] = part, declared
        if not home:
            _fingerprints[kind, name] = fingerprint(part)
            _sources[kind, name] = source_files(part.__module__)
        return part

    return add


def sources_of(kind: Kind, name: str) -> dict[str, bytes]:
    """Return the files that defined a user's part, by name. A part from a notebook has none."""
    return _sources.get((kind, name), {})


def traits(kind: Kind, name: str) -> Traits:
    """Return a part's traits. Those of built-in parts are in config/traits.py, without torch."""
    return (TRAITS if name in BUILT_IN[kind] else _traits).get((kind, name), Traits())


def load(plugins: Iterable[str]) -> None:
    """Run Python files, or import modules. Each runs once."""
    for plugin in plugins:
        if plugin in _loaded:
            continue
        try:
            with no_exit():
                _loaded[plugin] = _import(plugin)
        except CmmError:
            raise
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [frame.lineno for frame in frames if Path(plugin).stem in frame.filename]
            line = f", line {own[-1]}" if own else ""
            raise UserError(f"plugin {plugin}{line}: {type(error).__name__}: {error}") from None


def _import(plugin: str) -> str:
    if not plugin.endswith(".py"):
        return importlib.import_module(plugin).__name__
    path = Path(plugin).expanduser().resolve()
    if not path.is_file():
        raise UserError(f"the plugin {plugin} does not exist: there is no file {path}")
    for name, module in list(sys.modules.items()):
        if getattr(module, "__dict__", {}).get("__file__") == str(path):
            return name
    name = f"cmm_plugin_{path.stem}"
    spec: Any = importlib.util.spec_from_file_location(name, path)
    sys.path.append(str(path.parent))  # it may import the files beside it
    sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        # Not from a .pyc, which misses an edit of equal length within the same second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(sys.modules[name]))
    except BaseException:
        del sys.modules[name]  # so that a corrected file is run again
        raise
    return name


@functools.cache
def _load_installed() -> None:
    load(point.module for point in entry_points(group="cmm_dist.plugins"))
    load(filter(None, os.environ.get(VARIABLE, "").split(os.pathsep)))


def names(kind: Kind) -> list[str]:
    """Return the names of all parts of a kind, the built-in ones first."""
    _load_installed()
    return list(dict.fromkeys([*BUILT_IN[kind], *(name for k, name in _parts if k == kind)]))


def require(kind: Kind, name: str, origin: str | None = None) -> None:
    """Refuse an unknown part. `origin` is the plugin that a stored file names, and is never run."""
    if name in BUILT_IN[kind] or name in names(kind):
        return
    if origin:
        raise UserError(
            f"the model needs the {kind} {name}, from the plugin {origin}. If you trust that "
            f"code, add --plugin {origin}; in Python, import it first"
        )
    setting = f" for {_SETTING[kind]}" if kind in _SETTING else ""
    raise UserError(
        f"unknown {kind} {name!r}; choose {' or '.join(names(kind))}{setting}, or name the plugin "
        "that adds it, with --plugin FILE"
    )


def find(kind: Kind, name: str) -> Any:
    """Return the class or function that is registered under a name."""
    require(kind, name)
    if name in BUILT_IN[kind]:
        importlib.import_module(_HOME + BUILT_IN[kind][name])
    return _parts[kind, name]


def fingerprint_of(kind: Kind, name: str) -> str | None:
    """Return the fingerprint of a user's part, or None if it is built in or is not loaded."""
    return _fingerprints.get((kind, name)) if (kind, name) in _parts else None


def origin_of(kind: Kind, name: str) -> str | None:
    """Return what a user would give to --plugin to get this part, or None if it is built in."""
    if name in BUILT_IN[kind]:
        return None
    if (kind, name) in _adopted:
        return _adopted[kind, name]
    module = find(kind, name).__module__
    given = next((plugin for plugin, loaded in _loaded.items() if loaded == module), None)
    if given or module != "__main__":
        return given or module
    return Path(getattr(sys.modules[module], "__file__", "FILE.py")).name


def code_of(parts: Iterable[tuple[Kind, str]]) -> Code:
    """Return the record that shards, runs and models keep of the plugins among `parts`."""
    code = {}
    for kind, name in parts:
        if mark := fingerprint_of(kind, name):
            code[f"the {kind} {name}"] = mark
            if kind == "task":
                code["symbols"] = find(kind, name).symbols
    return code


def require_unedited(then: Mapping[str, str], now: Mapping[str, str], what: str, anew: str) -> None:
    """Refuse `what` if a plugin differs from its record. `anew` says how to make it again."""
    edited = [key for key in then if now.get(key, then[key]) != then[key]]
    if "symbols" in edited:
        raise UserError(
            f"{what} was made with the symbols {then['symbols']!r}, and the task now has "
            f"{now['symbols']!r}, which gives its tokens another meaning. Restore them, or {anew}"
        )
    if not edited:
        return
    news = f"{' and '.join(edited)} changed after {what} was made"
    if os.environ.get(ACCEPT, "") in ("", "0"):
        raise UserError(
            f"{news}. Undo the change, or {anew}. If the change is harmless, add --accept-edits "
            f"(in Python or under Slurm, set {ACCEPT}=1)"
        )
    if news not in _told:
        _told.add(news)
        log.warning(f"{news}; going on, as asked")


def build(part: Callable[..., Any], *first: Any, options: Mapping[str, Any], **given: Any) -> Any:
    """Call a part with its options, and with those of `given` that it names."""
    named = inspect.signature(part).parameters
    return part(*first, **{key: value for key, value in given.items() if key in named}, **options)


def for_another_process() -> Callable[[], None]:
    """Return a picklable function that registers this process's plugins in another process."""
    import cloudpickle  # parts from a script or a notebook can only travel by value

    users = {(kind, name): p for (kind, name), p in _parts.items() if name not in BUILT_IN[kind]}
    origins = {key: origin_of(*key) for key in users}
    sent = cloudpickle.dumps((users, _traits, _fingerprints, _sources))
    return functools.partial(_adopt, list(_loaded), sent, origins)


def _adopt(plugins: list[str], parts: bytes, origins: dict[tuple[Kind, str], str | None]) -> None:
    import cloudpickle

    load(plugins)
    tables: list[dict[Any, Any]] = [_parts, _traits, _fingerprints, _sources]
    for known, sent in zip(tables, cloudpickle.loads(parts), strict=True):
        known.update(sent)
    for part in _parts.values():
        for member in vars(part).values() if isinstance(part, type) else [part]:
            scope = getattr(getattr(member, "__func__", member), "__globals__", {})
            if scope.get("__name__") == "__main__":
                # Otherwise torch 2.13's compiler would look for the globals in this process's
                # __main__.
                del scope["__name__"]
    _adopted.update(origins)  # here, __main__ is another file
