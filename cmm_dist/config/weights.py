"""The two ways to give a loss term's weight, among dotted keys.

`loss.terms.NAME` is the number that multiplies the term. The older `loss.weights.NAME` is the same,
except that for the paper's auxiliary terms it counts times `loss.aux_scale`.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from cmm_dist.config.schema import LossConfig
from cmm_dist.plugins import SCALED

TERM, WEIGHT, SCALE = "loss.terms.", "loss.weights.", "loss.aux_scale"


def _scale(settings: Mapping[str, Any]) -> float:
    return float(settings.get(SCALE, LossConfig().aux_scale))


def layered(base: Mapping[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    """`base | top`, where a weight of `top` replaces that of `base` in either spelling."""
    replaced = {key.replace(TERM, WEIGHT) for key in top}
    merged = {key: v for key, v in base.items() if key.replace(TERM, WEIGHT) not in replaced}
    for term in SCALED if SCALE in top else ():  # a new scale applies to the inherited weights
        with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
            merged[WEIGHT + term] = float(merged[TERM + term]) / _scale(base)
            del merged[TERM + term]
    return merged | dict(top)


def unscaled(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The same settings, with each weight under `loss.weights` and as it multiplies its term."""
    plain = {key: v for key, v in settings.items() if not key.startswith(TERM)}
    with suppress(TypeError, ValueError):  # the schema names a value that is no number
        keys = plain.keys() & {WEIGHT + term for term in SCALED}
        if (scale := _scale(plain)) >= 0:
            plain |= {key: float(plain[key]) * scale for key in keys} | {SCALE: 1.0}
    return plain | {k.replace(TERM, WEIGHT): v for k, v in settings.items() if k.startswith(TERM)}
