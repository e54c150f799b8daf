"""Settings from a preset or YAML file and the command line: defaults < `base:` < file < key=value.

YAML scalars are kept as text and typed by the schema. YAML 1.1 would read `1e-4` as a string,
`010` as eight and a run called `no` as False.
"""

import difflib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pydantic
import yaml

from cmm_dist import plugins
from cmm_dist.config.hints import hint_for
from cmm_dist.config.schema import TERMS, Config
from cmm_dist.config.weights import TERM, WEIGHT, layered, unscaled
from cmm_dist.errors import UserError
from cmm_dist.log import log
from cmm_dist.text import read_text

FORMAT_VERSION = 1
# Sections whose keys come from plugins, and so are checked once those are loaded.
_OPEN = ("model.options.", "optim.options.", "loss.options.", "act.options.")
_BY_TERM = ("loss.terms", "loss.weights", "loss.balance.priority")
RELEASES = (2, 1)  # whose presets are kept, in configs/released-N, where they have changed since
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
    """Mappings, lists, None, and every other scalar as text."""
    try:
        return yaml.load(text.replace("\N{NO-BREAK SPACE}", " "), _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = "; indent with spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise UserError(f"{origin}{line}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise UserError(f"{origin}: not valid YAML: {error}") from None


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """`{"a": {"b": 1}}` as `{"a.b": 1}`."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        found = flatten(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
        if repeated := flat.keys() & found.keys():
            raise UserError(f"{min(repeated)} is given twice")
        flat |= found
    return flat


def settings_of(config: Config) -> dict[str, Any]:
    return flatten(config.model_dump(mode="json"))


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
    valid = [*settings_of(Config()), *(TERM + term for term in TERMS)]
    valid += [k for k in settings if k.startswith(_OPEN) or k.rpartition(".")[0] in _BY_TERM]
    for key, value in settings.items():
        inside = [name for name in valid if name.startswith(f"{key}.")]
        if key in valid or (inside and value is None):
            continue
        if inside:
            raise UserError(f"{origin}: {key} is a section; set one of {', '.join(inside)}")
        raise UserError(f"{origin}: unknown setting {key}. {hint_for(key, valid)}")
    return {key: value for key, value in settings.items() if key in valid}


def _as_released(path: Path, release: int) -> Path:
    """If the file is a preset that has changed since that release, what it was then."""
    preset = presets().get(path.stem)
    if preset is None or preset.read_bytes() != path.read_bytes():
        return path
    forms = (preset.parent / f"released-{n}" / preset.name for n in RELEASES[::-1] if n >= release)
    return next(filter(Path.is_file, forms), preset)


def _read_file(path: Path, released: int = 0, above: tuple[Path, ...] = ()) -> dict[str, Any]:
    path = _as_released(path, released) if released else path
    if path.resolve() in above:
        raise UserError(f"{path}: `base:` leads back to this file")
    tree = parse_yaml(read_text(path), str(path))
    if not isinstance(tree, dict):
        raise UserError(f"{path}: expected settings such as `optim: {{lr: 1e-4}}`, and found none")
    if (version := tree.pop("format_version", str(FORMAT_VERSION))) != str(FORMAT_VERSION):
        raise UserError(f"{path} has format version {version}; upgrade cmm-dist to read it")
    inherited = {}
    if base := tree.pop("base", None):
        found = _locate(str(base), path.parent)
        if found.resolve() == path.resolve():  # a user's file, named after the preset it extends
            found = presets().get(path.stem, found)
        inherited = _read_file(found, released, (*above, path.resolve()))
    return layered(inherited, _known(flatten(tree), str(path)))


def _read_overrides(overrides: Iterable[str]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals:
            raise UserError(f"expected key=value, such as optim.lr=1e-4, and got {override!r}")
        typed = parse_yaml(value, override) if value.startswith("[") else value
        settings.pop(key.replace(WEIGHT, TERM), None)  # the last word holds, in either spelling
        settings[key] = None if typed in _NULLS else typed
    return _known(settings, "command line")


def _explain(error: pydantic.ValidationError, settings: Mapping[str, Any]) -> str:
    problems: dict[str, list[str]] = {}
    for item in error.errors():
        place = ".".join(map(str, item["loc"]))
        key = next(
            (k for k in settings if f"{place}.".startswith(f"{k.replace(TERM, WEIGHT)}.")), None
        )
        where = f"{key}={settings[key]}: " if key else ""
        problems.setdefault(where, []).append(item["msg"].removeprefix("Value error, "))
    return "; ".join(where + ", or ".join(causes) for where, causes in problems.items())


def config_from(settings: Mapping[str, Any]) -> Config:
    """Validate dotted keys and their values."""
    tree: dict[str, Any] = {}
    has_terms = any(key.startswith(TERM) for key in settings)
    for key, value in (unscaled(settings) if has_terms else settings).items():
        *sections, name = key.split(".")
        node = tree
        for section in sections:
            node = node.setdefault(section, {})
        node[name] = value
    try:
        return Config.model_validate(tree)
    except pydantic.ValidationError as error:
        raise UserError(f"bad setting: {_explain(error, settings)}") from None


def _with_plugins(settings: dict[str, Any], for_a_new_run: bool = False) -> Config:
    """Run the plugins that the settings name, and check all that depends on them."""
    plugins.load(config_from({"plugins": settings.get("plugins")}).plugins)
    plugins.names("mixer")  # and the installed ones, whose checks the schema calls
    config = config_from(settings)
    for key in settings:
        section, _, term = key.rpartition(".")
        if section in _BY_TERM and term not in TERMS and term not in plugins.names("loss"):
            nearest = difflib.get_close_matches(term, plugins.names("loss"), n=1, cutoff=0)[0]
            raise UserError(
                f"unknown setting {key}. Did you mean {section}.{nearest}? A loss term of your "
                "own needs its file under `plugins`"
            )
    if for_a_new_run:
        config = config_from(settings := _safer_defaults(config) | settings)
    model, optim, by_term = config.model, config.optim, config.loss.options.model_dump()
    parts: list[tuple[plugins.Kind, str, str, str, Any]] = [
        ("mixer", model.mixer, "model.mixer", "model.options", model.options.model_dump()),
        ("optimizer", optim.name, "optim.name", "optim.options", optim.options.model_dump()),
        ("halting", config.act.halting, "act.halting", "act.options", dict(config.act.options)),
    ]
    for term, given in by_term.items():
        parts.append(("loss", term, "loss.options", f"loss.options.{term}", given))
    for term in config.loss.active.keys() - by_term.keys():
        parts.append(("loss", term, "loss.weights", f"loss.options.{term}", {}))
    for kind, name, named_by, key, given in parts:
        try:
            plugins.require(kind, name)
        except UserError as error:
            raise UserError(f"bad setting: {named_by}={name}: {error}") from None
        if not isinstance(given, dict):
            raise UserError(f"{key} is a section; set {key}.OPTION")
        settings = settings | flatten(plugins.options_for(kind, name, given, key), f"{key}.")
    balance = config.loss.balance
    if balance.enabled and balance.rule == "capped" and not config.loss.with_role("task"):
        raise UserError(
            "bad setting: loss.balance.rule=capped measures against the task's own loss; raise "
            'loss.terms.lm, or register your term with role="task"'
        )
    return config_from(settings)


def _safer_defaults(config: Config) -> dict[str, Any]:
    """The schema's defaults complete what releases stored. These serve a new run better."""
    loss = config.loss
    better = {
        "act.halting": "confident",
        "loss.balance.rule": loss.balance.enabled and loss.with_role("task") and "capped",
        "loss.repulsion_group": loss.repels and max(2, min(4, config.train.micro_batch_size or 4)),
        "optim.follow_minutes": config.optim.schedule == "cosine",
    }
    return {key: value for key, value in better.items() if value}


def read_stored_config(path: Path) -> Config:
    """The settings that a run keeps, for whoever only reads the run. No plugin runs."""
    return config_from(_read_file(path))


def load_config(source: str | Path, overrides: Iterable[str] = ()) -> Config:
    """`source` is a YAML file or the name of a preset; `overrides` are `key=value` words."""
    path = _locate(str(source), Path())
    if str(source).endswith(".yaml") and not Path(source).expanduser().is_file():
        log.warning(f"there is no file {source} here; using the preset {path.stem}")
    return _with_plugins(layered(_read_file(path), _read_overrides(overrides)), for_a_new_run=True)


def chosen_keys(source: str | Path, overrides: Iterable[str] = ()) -> set[str]:
    """The keys that the user set on top of a preset, or of a file's `base:`."""
    path, chosen = _locate(str(source), Path()), set(_read_overrides(overrides))
    tree = parse_yaml(read_text(path), str(path))
    if "base" in tree and path.resolve() not in map(Path.resolve, presets().values()):
        chosen |= flatten(tree).keys() - {"base"}
    return chosen


def load_as_released(source: str | Path, overrides: Iterable[str] = (), release: int = 1) -> Config:
    """What `load_config` gave in one of RELEASES, whose presets and defaults were others."""
    path = _locate(str(source), Path())
    return _with_plugins(layered(_read_file(path, release), _read_overrides(overrides)))


def dump_config(config: Config) -> str:
    tree = {"format_version": FORMAT_VERSION} | config.model_dump(mode="json")
    return yaml.safe_dump(tree, sort_keys=False)
