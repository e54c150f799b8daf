"""Everything that the package knows about older formats of stored settings.

Settings are stored in a run's config.yaml, a checkpoint's state.json, a sweep's requested.yaml and
a model's card. Each is migrated as it is read, so the rest of the code sees only today's format.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from cmm_dist.errors import UserError

FORMAT_VERSION = 2

_WEIGHTS, _TERMS, _SCALE = "loss.weights.", "loss.terms.", "loss.aux_scale"
# In format 1, the weights of these terms were multiplied by `loss.aux_scale`.
_SCALED_TERMS = ("rep_x", "rep_z", "equil_x", "equil_z", "rh_stable", "rh_unstable", "return_z")
_DEFAULT_SCALE = 0.004
# The settings whose default has changed, with the value that format 1 gave them when absent.
_FORMAT_1_DEFAULTS = {
    "act.halting": "bce",
    "eval.segments": 16,
    "loss.repulsion_group": None,
    "loss.balance.rule": "equal",
    "optim.follow_minutes": False,
}


def readable_version(version: object, origin: object) -> int:
    """Return the format version of a file as a number, or refuse a file that is too new."""
    if str(version) not in ("1", str(FORMAT_VERSION)):
        raise UserError(f"{origin} has format version {version}; upgrade cmm-dist to read it")
    return int(str(version))


def _is_old_weight(key: str) -> bool:
    return key.startswith(_WEIGHTS) or key == _SCALE


def _as_terms(settings: Mapping[str, Any]) -> dict[str, float]:
    """Return the `loss.terms` that train as the given `loss.weights` did."""
    scale, terms = float(settings.get(_SCALE, _DEFAULT_SCALE)), {}
    for key, weight in settings.items():
        if key.startswith(_WEIGHTS):
            term = key.removeprefix(_WEIGHTS)
            terms[_TERMS + term] = float(weight) * (scale if term in _SCALED_TERMS else 1)
    return terms


def is_complete(settings: Mapping[str, Any]) -> bool:
    """Tell a file of format 1 that a release wrote, or a copy of one, from one written by hand.

    A release listed every setting, the scale included, so its weights have only one meaning.
    """
    return _SCALE in settings


def migrate_settings(settings: Mapping[str, Any], origin: object) -> dict[str, Any]:
    """Turn the dotted settings of format 1 into those of today that train the same way."""
    try:
        terms = _as_terms(settings)
    except (TypeError, ValueError):
        raise UserError(f"{origin}: loss.weights and {_SCALE} must hold numbers") from None
    others = {key: value for key, value in settings.items() if not _is_old_weight(key)}
    return _FORMAT_1_DEFAULTS | terms | others


def migrate_card(
    card: dict[str, Any], halting: str | None, training: dict[str, Any] | None
) -> dict[str, Any]:
    """Complete a model card of format 1 with what its run says, if the model is still in its run.

    No card had the training settings, and those of the first releases had no halting rule.
    """
    migrated = card | {"halting": card.get("halting") or halting or "bce", "training": training}
    if isinstance(previous := card.get("previous"), dict):
        migrated["previous"] = migrate_card(previous, halting, training)
    return migrated


def refuse_old_weights(settings: Mapping[str, Any], origin: str) -> None:
    """Refuse `loss.weights` and `loss.aux_scale` from a user, and say what to write instead.

    They are not converted, because people wrote `loss.weights.equil_z=0.5` and expected 0.5.
    """
    old = [key for key in settings if _is_old_weight(key)]
    if not old:
        return
    message = (
        f"{origin}: {', '.join(old)} can no longer be set. Use loss.terms.NAME, which is the "
        f"number that multiplies the term. The old weights of {', '.join(_SCALED_TERMS)} were "
        f"multiplied by {_SCALE} ({_DEFAULT_SCALE} by default)"
    )
    with suppress(TypeError, ValueError):
        if terms := _as_terms(settings):
            same = " ".join(f"{key}={weight}" for key, weight in terms.items())
            message += f", so these train as before: {same}"
    raise UserError(message)
