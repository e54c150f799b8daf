"""Checking the settings that name parts, and typing each part's options by its signature."""

import difflib
import inspect
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import pydantic
import yaml

from cmm_dist import plugins
from cmm_dist.config.hints import quoted_description
from cmm_dist.config.schema import TERMS, Config
from cmm_dist.errors import UserError

# The sections whose keys come from plugins, and so are checked only once those are loaded.
OPTIONS = (
    "model.options.",
    "model.recursion_options.",
    "optim.options.",
    "loss.options.",
    "act.options.",
)
BY_TERM = ("loss.terms", "loss.balance.priority")
# The arguments that a part gets from us, if it names them. Its others are its options.
_GIVEN: dict[plugins.Kind, tuple[str, ...]] = {
    "mixer": ("width", "tokens", "task"),
    "recursion": ("config", "width", "tokens", "task"),
    "optimizer": ("lr", "betas", "eps", "weight_decay"),
}


def require_known_terms(keys: Iterable[str]) -> None:
    """Refuse a weight or a priority for a loss term that nobody has registered."""
    for key in keys:
        section, _, term = key.rpartition(".")
        if section in BY_TERM and term not in TERMS and term not in plugins.names("loss"):
            nearest = difflib.get_close_matches(term, plugins.names("loss"), n=1, cutoff=0)[0]
            raise UserError(
                f"unknown setting {key}. Did you mean {section}.{nearest}? A loss term of your "
                "own needs its file under `plugins`"
            )


def typed_options(config: Config) -> dict[str, dict[str, Any]]:
    """Refuse any unknown part, and return each part's typed options by their section's key."""
    model, optim, act = config.model, config.optim, config.act
    # Each part's kind and name, the setting that names it, and its options with their key.
    parts: list[tuple[plugins.Kind, str, str, str, Any]] = [
        ("mixer", model.mixer, "model.mixer", "model.options", dict(model.options)),
        (
            "recursion",
            model.recursion,
            "model.recursion",
            "model.recursion_options",
            dict(model.recursion_options),
        ),
        ("optimizer", optim.name, "optim.name", "optim.options", dict(optim.options)),
        ("halting", act.halting, "act.halting", "act.options", dict(act.options)),
    ]
    by_term: dict[str, Any] = {term: {} for term in config.loss.active} | dict(config.loss.options)
    for term, given in by_term.items():
        parts.append(("loss", term, "loss.options", f"loss.options.{term}", given))
    options = {}
    for kind, name, named_by, key, given in parts:
        try:
            plugins.require(kind, name)
        except UserError as error:
            about = quoted_description(named_by)
            raise UserError(f"bad setting: {named_by}={name}: {error}{about}") from None
        if not isinstance(given, dict):
            raise UserError(f"{key} is a section; set {key}.OPTION")
        options[key] = _options_for(kind, name, given, key)
    return options


def option_parameters(kind: plugins.Kind, part: Any) -> dict[str, inspect.Parameter]:
    """Return the parameters of a part that a user sets as options, by name."""
    # Options come after the segment or the weights, or after a whole block's settings and size.
    first = {"mixer": 2 * hasattr(part, "prepare"), "recursion": 0}.get(kind, 1)
    return {
        parameter.name: parameter
        for parameter in list(inspect.signature(part).parameters.values())[first:]
        if parameter.name not in _GIVEN.get(kind, ()) and "VAR" not in parameter.kind.name
    }


def option_descriptions(part: Any) -> dict[str, str]:
    """Return what the `Args:` section of a part's docstring says about each option."""
    section = inspect.cleandoc(part.__doc__ or "").partition("Args:\n")[2]
    entries = re.findall(r"^    (\w+): (.*(?:\n     .*)*)", section, re.MULTILINE)
    return {option: " ".join(text.split()) for option, text in entries}


def _options_for(
    kind: plugins.Kind, name: str, given: Mapping[str, Any], key: str
) -> dict[str, Any]:
    """Return the options under `key`, checked and typed by the part's own signature."""
    if name in plugins.BUILT_IN[kind] and not given:
        return {}  # built-in parts need none, and finding one would load torch
    part = plugins.find(kind, name)
    own = option_parameters(kind, part)
    for option in sorted(given.keys() - own.keys()):
        known = f"its options are {', '.join(own)}" if own else "it has none"
        raise UserError(f"{key}.{option} is not an option of the {kind} {name}; {known}")
    for option, parameter in own.items():
        if option not in given and parameter.default is parameter.empty:
            raise UserError(f"the {kind} {name} needs a value for {key}.{option}")
    typed = {}
    for option, value in given.items():
        try:
            typed[option] = _typed(own[option], value)
        except pydantic.ValidationError as error:
            cause, description = error.errors()[0]["msg"], option_descriptions(part).get(option)
            about = f' ({option}: "{description}")' if description else ""
            raise UserError(f"bad setting: {key}.{option}={value}: {cause}{about}") from None
    return typed


def _typed(parameter: inspect.Parameter, value: Any) -> Any:
    """Settings arrive as text. The annotation gives the type, or else the default does."""
    plain = (bool, int, float, str)
    kind = {t: t for t in plain} | {t.__name__: t for t in plain}
    wanted: Any = kind.get(parameter.annotation) or kind.get(type(parameter.default))
    if wanted is int and parameter.annotation is parameter.empty:
        wanted = int | float  # a default of 0 seldom means whole numbers only
    return pydantic.TypeAdapter(wanted).validate_python(value) if wanted else _guessed(value)


def _guessed(value: Any) -> Any:
    if isinstance(value, list):
        return [_guessed(item) for item in value]
    for read in (int, float, yaml.safe_load) if isinstance(value, str) else ():
        with suppress(ValueError, yaml.YAMLError):
            return read(value)
    return value
