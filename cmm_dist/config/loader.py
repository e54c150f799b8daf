"""Load settings. Later sources win: the defaults, a file's `base:`, the file, and key=value.

YAML scalars are kept as text and typed by the schema. YAML 1.1 would read `1e-4` as a string, `010`
as eight and a run called `no` as False.
"""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pydantic
import yaml

from cmm_dist import plugins
from cmm_dist.config import migration
from cmm_dist.config.hints import hint_for, quoted_description
from cmm_dist.config.plugin_options import BY_TERM, OPTIONS, require_known_terms, typed_options
from cmm_dist.config.schema import Config
from cmm_dist.errors import UserError
from cmm_dist.utils.log import log
from cmm_dist.utils.text import read_text
from cmm_dist.utils.urls import values_without_secrets

# A dict with dotted or nested keys, or `key=value` words as on the command line.
Overrides = Mapping[str, Any] | Iterable[str]

# The keys, and beginnings of keys, that a model's card may hold under `training`.
TRAINING_KEYS = (
    *("train.", "loss.", "optim.", "ema.", "eval.", "act.max_segments", "act.exploration"),
    *("run.log_every", "run.eval_", "run.checkpoint_", "solve.h_cycles", "model.h_cycles"),
    *("engine.activation_checkpointing", "engine.fp32_states"),
)
_NULLS = ("", "~", "null", "Null", "NULL")


class _TextLoader(yaml.BaseLoader):
    def construct_scalar(self, node: Any) -> Any:
        return None if node.style is None and node.value in _NULLS else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        mapping = super().construct_mapping(node, deep)
        seen = set()
        for key, _ in node.value:
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"`{key.value}` is given twice", problem_mark=key.start_mark
                )
            seen.add(key.value)
        return mapping


def parse_yaml(text: str, origin: str) -> Any:
    """Parse YAML into dicts, lists and None. Every other scalar stays text."""
    try:
        return yaml.load(text.replace("\N{NO-BREAK SPACE}", " "), _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = "; indent with spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise UserError(f"{origin}{line}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise UserError(f"{origin}: not valid YAML: {error}") from None


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn `{"a": {"b": 1}}` into `{"a.b": 1}`."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        found = flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
        if repeated := flat.keys() & found.keys():
            raise UserError(f"{min(repeated)} is given twice")
        flat |= found
    return flat


def _with_secrets(config: Config) -> dict[str, Any]:
    return flatten(config.model_dump(mode="json"))


def settings_of(config: Config) -> dict[str, Any]:
    """Return every setting by its dotted key, fit to store or show: URLs lose their secrets."""
    return values_without_secrets(_with_secrets(config))


def replace_settings(config: Config, changes: Mapping[str, Any]) -> Config:
    """Return a validated copy with some dotted keys changed. URLs keep their secrets."""
    return config_from(_with_secrets(config) | dict(changes)).choosing(config.chosen)


def secret_overrides(config: Config) -> list[str]:
    """Return the `key=value` words that give a stored copy of `config` its secrets back."""
    stored = settings_of(config)
    return override_words({k: v for k, v in _with_secrets(config).items() if v != stored[k]})


def override_words(overrides: Overrides) -> list[str]:
    """Return `key=value` words, so that Python and the command line mean exactly the same."""

    def as_text(value: Any) -> str:
        if isinstance(value, list | tuple):
            return json.dumps(value, default=str)
        return "null" if value is None else str(value)

    if isinstance(overrides, Mapping):
        return [f"{key}={as_text(value)}" for key, value in flatten(overrides).items()]
    return [overrides] if isinstance(overrides, str) else list(overrides)


def presets() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    folder = package / "presets" if (package / "presets").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def _locate(name: str, beside: Path) -> Path:
    known = presets()
    if (path := beside / Path(name).expanduser()).is_file():
        return path
    bare = name.removeprefix("configs/").removesuffix(".yaml")
    if bare in known:
        return known[bare]
    raise UserError(f"{name} is neither a file nor a preset. The presets are: {', '.join(known)}")


def _known(settings: dict[str, Any], origin: str) -> dict[str, Any]:
    """Refuse unknown keys. A section whose lines are all commented out is dropped."""
    migration.refuse_old_weights(settings, origin)
    valid = list(_with_secrets(Config()))
    valid += [k for k in settings if k.startswith(OPTIONS) or k.rpartition(".")[0] in BY_TERM]
    for key, value in settings.items():
        inside = [name for name in valid if name.startswith(f"{key}.")]
        if key in valid or (inside and value is None):
            continue
        if inside:
            raise UserError(f"{origin}: {key} is a section; set one of {', '.join(inside)}")
        raise UserError(f"{origin}: unknown setting {key}. {hint_for(key, valid)}")
    return {key: value for key, value in settings.items() if key in valid}


class _Layers(NamedTuple):
    settings: dict[str, Any]
    chosen: frozenset[str]  # the keys that a user wrote, unlike those of a preset or a stored run


def _read_file(path: Path, children: tuple[Path, ...] = ()) -> _Layers:
    """Return the file's settings in today's format, on top of those of its bases."""
    if path.resolve() in children:
        raise UserError(
            f"{path}: `base:` leads back to this file, so the files extend each other in a circle"
        )
    tree = parse_yaml(read_text(path), str(path))
    if not isinstance(tree, dict):
        raise UserError(f"{path}: expected settings such as `optim: {{lr: 1e-4}}`, and found none")
    own = flatten(tree)
    is_stored = "format_version" in own and "base" not in own
    version = migration.readable_version(own.pop("format_version", migration.FORMAT_VERSION), path)
    if is_stored and version == 1 and migration.is_complete(own):
        own = migration.migrate_settings(own, path)
    inherited = _Layers({}, frozenset())
    if base := own.pop("base", None):
        found = _locate(str(base), path.parent)
        if found.resolve() == path.resolve():  # a user's file, named after the preset it extends
            found = presets().get(path.stem, found)
        inherited = _read_file(found, (*children, path.resolve()))
    own = _known(own, str(path))
    is_preset = path.stem in presets() and presets()[path.stem].read_bytes() == path.read_bytes()
    chosen = inherited.chosen if is_stored or is_preset else inherited.chosen.union(own)
    return _Layers(inherited.settings | own, chosen)


def read_overrides(overrides: Overrides, origin: str = "command line") -> dict[str, Any]:
    """Return the overrides by their dotted keys. The values are not typed yet."""
    settings: dict[str, Any] = {}
    for override in override_words(overrides):
        key, equals, value = override.partition("=")
        if not equals:
            raise UserError(f"expected key=value, such as optim.lr=1e-4, and got {override!r}")
        typed = parse_yaml(value, override) if value.startswith("[") else value
        settings[key] = None if typed in _NULLS else typed
    return _known(settings, origin)


def _explain(error: pydantic.ValidationError, settings: Mapping[str, Any]) -> str:
    """Return one line that names each bad value, says what is wrong and describes the setting."""
    problems: dict[str | None, list[str]] = {}
    for item in error.errors():
        place = ".".join(map(str, item["loc"]))
        key = next((k for k in settings if f"{place}.".startswith(f"{k}.")), None)
        problems.setdefault(key, []).append(item["msg"].removeprefix("Value error, "))
    messages = []
    for key, causes in problems.items():
        cause = ", or ".join(causes)
        messages.append(
            f"{key}={settings[key]}: {cause}{quoted_description(key)}" if key else cause
        )
    return "; ".join(messages)


def config_from(settings: Mapping[str, Any]) -> Config:
    """Validate dotted keys and their values."""
    tree: dict[str, Any] = {}
    for key, value in settings.items():
        *sections, name = key.split(".")
        node = tree
        for section in sections:
            node = node.setdefault(section, {})
        node[name] = value
    try:
        return Config.model_validate(tree)
    except pydantic.ValidationError as error:
        raise UserError(f"bad setting: {_explain(error, settings)}") from None


def _with_plugins(settings: dict[str, Any]) -> Config:
    """Run the plugins that the settings name, and check all that depends on them."""
    plugins.load(config_from({"plugins": settings.get("plugins")}).plugins)
    plugins.names("mixer")  # and the installed ones, whose checks the schema calls
    config = config_from(settings)
    require_known_terms(settings)
    if config.loss.repels and config.train.micro_batch_size in (2, 3):
        # The default group would not fit into one micro-batch.
        settings = {"loss.repulsion_group": config.train.micro_batch_size} | settings
    settings = settings | flatten(typed_options(config))
    balance = config.loss.balance
    if balance.enabled and balance.rule == "capped" and not config.loss.with_role("task"):
        raise UserError(
            "bad setting: loss.balance.rule=capped limits the other terms relative to the "
            "task's own loss, but no such term is on. Raise loss.terms.lm, register your term "
            'with role="task", or set loss.balance.rule=equal'
        )
    return config_from(settings)


def training_settings(config: Config) -> dict[str, Any]:
    """Return what a model's card keeps of its run, so that fine-tuning needs no preset.

    These are the settings that differ from the defaults and that the rest of the card lacks. They
    name no path, machine, account or plugin.
    """
    defaults, settings = settings_of(Config()), settings_of(config)
    kept = {
        key: value
        for key, value in settings.items()
        if key.startswith(TRAINING_KEYS) and (key not in defaults or value != defaults[key])
    }
    # With solve.h_cycles, the card's own model.h_cycles is the one for test time.
    return kept | {"model.h_cycles": config.model.h_cycles}


def read_stored_config(path: Path) -> Config:
    """Read a run's settings in order to show them. No plugin runs, and URLs lose their secrets."""
    return config_from(values_without_secrets(_read_file(path).settings))


def load_config(source: str | Path | Config, overrides: Overrides = ()) -> Config:
    """Return the validated settings of a preset, YAML file or Config, with `overrides` on top."""
    if isinstance(source, Config):
        inherited = _Layers(_with_secrets(source), source.chosen)
    else:
        path = _locate(str(source), Path())
        if str(source) == path.name and not Path(source).is_file():
            # The user's own file may have the name of a preset, and be in another folder.
            raise UserError(f"there is no file {source} here. For the preset, write {path.stem}")
        if str(source).endswith(".yaml") and not Path(source).expanduser().is_file():
            log.info(f"{source} stands for the preset {path.stem}")
        inherited = _read_file(path)
    given = read_overrides(overrides)
    settings, chosen = inherited.settings | given, inherited.chosen.union(given)
    if "run.init_from" in chosen and settings["run.init_from"] and "run.compare_with" not in chosen:
        settings["run.compare_with"] = None  # a preset compares with a run that began from scratch
    return _with_plugins(settings).choosing(chosen)


def dump_config(config: Config) -> str:
    """Return every setting as YAML that `load_config` reads back. URLs lose their secrets."""
    tree = values_without_secrets(config.model_dump(mode="json"))
    return yaml.safe_dump({"format_version": migration.FORMAT_VERSION} | tree, sort_keys=False)
