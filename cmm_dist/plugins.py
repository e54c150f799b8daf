"""The parts that exist, our own and users'. Imports no torch.

A user's code runs only when the user names it, or has installed it with an entry point.
"""

import ast
import functools
import importlib
import importlib.util
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Literal, TypeVar

import pydantic
import yaml

from cmm_dist.errors import CmmError, UserError, no_exit
from cmm_dist.fingerprint import fingerprint

Kind = Literal["task", "mixer", "recursion", "loss", "optimizer", "halting"]
Part = TypeVar("Part", bound=Callable[..., Any])

VARIABLE = "CMM_PLUGINS"  # carries `--plugin` to the processes that a command starts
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
)
# The module that registers each of ours.
# Settings are checked by name alone, before torch loads.
BUILT_IN: dict[Kind, dict[str, str]] = {
    "task": {name: f"tasks.{name}" for name in ("sudoku", "maze", "pairs", "arc", "groups")},
    "mixer": {
        "mlp": "model.mixers.mlp",
        "attention": "model.mixers.attention",
        "neighbours": "model.mixers.neighbours",
        "grid": "tasks.sudoku.mixer",
        "lean_grid": "tasks.sudoku.mixer",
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
    "halting": dict.fromkeys(("bce", "q_learning", "confident"), "model.halting"),
}
_HOME = "cmm_dist."
# The arguments that a part gets from us, if it names them. Its others are its options.
_GIVEN: dict[Kind, tuple[str, ...]] = {
    "mixer": ("width", "tokens", "task"),
    "recursion": ("config", "width", "tokens", "task"),
    "optimizer": ("lr", "betas", "eps", "weight_decay"),
}
_SETTING = {
    "mixer": "model.mixer",
    "recursion": "model.recursion",
    "optimizer": "optim.name",
    "halting": "act.halting",
}


@dataclass(frozen=True)
class Traits:
    """What is known of a part without calling it. These are the keywords of `register`."""

    role: Literal["task", "halting", "auxiliary"] = "auxiliary"
    """Of a loss term. AlgGradNorm's cap holds all others below the `task` terms."""
    reads: Sequence[str] = ()
    """The settings that have an effect only with such a part, as "loss.aux_stride"."""
    check: Callable[[Any], None] | None = None
    """Of a mixer: takes the settings under `model`, and raises ValueError if they do not fit."""
    gathers: Literal["tokens", "state"] | None = None
    """Of a loss term: what it fetches from other ranks' slots, which `cmm plan` then counts."""
    looks_ahead: bool = False
    """Of a halting rule: it reads the value of going on, which one more segment must teach."""


_parts: dict[tuple[Kind, str], Any] = {}
_traits: dict[tuple[Kind, str], Traits] = {}
_fingerprints: dict[tuple[Kind, str], str] = {}  # of users' parts
_sources: dict[tuple[Kind, str], dict[str, bytes]] = {}  # of users' parts, by file name
_loaded: dict[str, str] = {}  # each plugin's module, by the name that the user gave
_adopted: dict[tuple[Kind, str], str | None] = {}  # origins, of parts from another process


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
        raise UserError(f"{name!r} cannot name a {kind}; use letters, digits and _")

    def add(part: Part) -> Part:
        home, earlier = BUILT_IN[kind].get(name), _parts.get((kind, name), part)
        if (home and _HOME + home != part.__module__) or (kind, name) == ("loss", "total"):
            raise UserError(f"cmm-dist has a {kind} called {name} already; choose another name")
        # The same definition may come again, as when a notebook's cell runs twice.
        if earlier.__qualname__ != part.__qualname__:
            rivals = " and ".join(f"{p.__module__}.{p.__qualname__}" for p in (earlier, part))
            raise UserError(f"{rivals} are both the {kind} {name}; rename one")
        _parts[kind, name], _traits[kind, name] = part, declared
        if not home:
            _fingerprints[kind, name] = fingerprint(part)
            _sources[kind, name] = _files_of(part.__module__)
        return part

    return add


def _files_of(module: str) -> dict[str, bytes]:
    """Its file as it is now, and those beside it that it imports. None for a package's module."""
    path = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    waiting = [path] * ("." not in module and path.suffix == ".py" and path.stem != "__init__")
    files: dict[str, bytes] = {}
    while waiting:
        if (path := waiting.pop()).name not in files and path.is_file():
            files[path.name] = path.read_bytes()
            for node in ast.walk(ast.parse(files[path.name])):
                if isinstance(node, ast.Import):
                    waiting += [path.with_name(f"{alias.name}.py") for alias in node.names]
                elif isinstance(node, ast.ImportFrom):
                    waiting.append(path.with_name(f"{node.module}.py"))
    return files


def sources_of(kind: Kind, name: str) -> dict[str, bytes]:
    """The files that a user's part was defined by, by name. A notebook has none."""
    return _sources.get((kind, name), {})


def traits(kind: Kind, name: str) -> Traits:
    """Ours stand apart from their code, in `config/traits.py`, so that they need no torch."""
    ours = name in BUILT_IN[kind]
    known = importlib.import_module(_HOME + "config.traits").TRAITS if ours else _traits
    return known.get((kind, name), Traits())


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
        raise UserError(f"the plugin {plugin} does not exist; it is looked for as {path}")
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
        del sys.modules[name]  # so that it runs again once it is mended
        raise
    return name


@functools.cache
def _load_installed() -> None:
    load(point.module for point in entry_points(group="cmm_dist.plugins"))
    load(filter(None, os.environ.get(VARIABLE, "").split(os.pathsep)))


def names(kind: Kind) -> list[str]:
    """Ours first."""
    _load_installed()
    return list(dict.fromkeys([*BUILT_IN[kind], *(name for k, name in _parts if k == kind)]))


def require(kind: Kind, name: str, origin: str | None = None) -> None:
    """`origin` is the plugin that a stored file says the part came from. It is never run."""
    if name in BUILT_IN[kind] or name in names(kind):
        return
    if origin:
        raise UserError(
            f"this needs the {kind} {name}, from the plugin {origin}. If you trust that code, "
            f"add --plugin {origin}; in Python, import it first"
        )
    setting = f" for {_SETTING[kind]}" if kind in _SETTING else ""
    raise UserError(
        f"unknown {kind} {name!r}; choose {' or '.join(names(kind))}{setting}, or name the plugin "
        "that adds it, with --plugin FILE"
    )


def find(kind: Kind, name: str) -> Any:
    require(kind, name)
    if name in BUILT_IN[kind]:
        importlib.import_module(_HOME + BUILT_IN[kind][name])
    return _parts[kind, name]


def fingerprint_of(kind: Kind, name: str) -> str | None:
    """Of a user's part that is loaded."""
    return _fingerprints.get((kind, name)) if (kind, name) in _parts else None


def origin_of(kind: Kind, name: str) -> str | None:
    """What a user would give to --plugin to have this part; None for one of ours."""
    if name in BUILT_IN[kind]:
        return None
    if (kind, name) in _adopted:
        return _adopted[kind, name]
    module = find(kind, name).__module__
    given = next((plugin for plugin, loaded in _loaded.items() if loaded == module), None)
    if given or module != "__main__":
        return given or module
    return Path(getattr(sys.modules[module], "__file__", "FILE.py")).name


def options_for(kind: Kind, name: str, given: Mapping[str, Any], key: str) -> dict[str, Any]:
    """The settings under `key`, checked and typed by the part's own signature."""
    if name in BUILT_IN[kind] and not given:
        return {}  # ours need none, and finding one would load torch
    part = find(kind, name)
    # Options come after the segment or the weights, or after a whole block's settings and size.
    first = {"mixer": 2 * hasattr(part, "prepare"), "recursion": 0}.get(kind, 1)
    own = {
        parameter.name: parameter
        for parameter in list(inspect.signature(part).parameters.values())[first:]
        if parameter.name not in _GIVEN.get(kind, ()) and "VAR" not in parameter.kind.name
    }
    for option in sorted(given.keys() - own.keys()):
        known = f"its options are {', '.join(own)}" if own else "it has none"
        raise UserError(f"{key}.{option} is no option of the {kind} {name}; {known}")
    for option, parameter in own.items():
        if option not in given and parameter.default is parameter.empty:
            raise UserError(f"the {kind} {name} needs a value for {key}.{option}")
    return {option: _typed(own[option], value, key) for option, value in given.items()}


def _typed(parameter: inspect.Parameter, value: Any, key: str) -> Any:
    """Settings arrive as text. The annotation gives the type, or else the default does."""
    plain = (bool, int, float, str)
    kind = {t: t for t in plain} | {t.__name__: t for t in plain}
    wanted: Any = kind.get(parameter.annotation) or kind.get(type(parameter.default))
    if wanted is int and parameter.annotation is parameter.empty:
        wanted = int | float  # a default of 0 seldom means whole numbers only
    try:
        return pydantic.TypeAdapter(wanted).validate_python(value) if wanted else _guessed(value)
    except pydantic.ValidationError as error:
        cause = error.errors()[0]["msg"]
        raise UserError(f"bad setting: {key}.{parameter.name}={value}: {cause}") from None


def _guessed(value: Any) -> Any:
    if isinstance(value, list):
        return [_guessed(item) for item in value]
    for read in (int, float, yaml.safe_load) if isinstance(value, str) else ():
        with suppress(ValueError, yaml.YAMLError):
            return read(value)
    return value


def build(part: Callable[..., Any], *first: Any, options: Mapping[str, Any], **given: Any) -> Any:
    """Call a part with its options, and with those of `given` that it names."""
    named = inspect.signature(part).parameters
    return part(*first, **{key: value for key, value in given.items() if key in named}, **options)


def for_another_process() -> Callable[[], None]:
    """A function that can be pickled, and makes the users' parts of this process known there."""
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
                del scope["__name__"]  # or torch 2.13's compiler seeks its globals in our __main__
    _adopted.update(origins)  # here, __main__ is another file
