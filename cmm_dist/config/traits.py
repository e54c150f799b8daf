"""What is known of a part without loading it, and the table of that for the built-in parts.

A plugin gives the same traits as keywords to `register`. The schema calls the checks here, so this
module does not import the schema: `model` is always a `ModelConfig`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal


@dataclass(frozen=True)
class Traits:
    """What is known of a part without calling it. These are the keywords of `register`."""

    role: Literal["task", "halting", "auxiliary"] = "auxiliary"
    """A loss term's role. AlgGradNorm's cap holds all other terms below the `task` terms."""
    reads: Sequence[str] = ()
    """The settings that have an effect only with such a part, as "loss.aux_stride"."""
    check: Callable[[Any], None] | None = None
    """A mixer's check of the settings under `model`. It raises ValueError if they do not fit."""
    gathers: Literal["tokens", "state"] | None = None
    """What a loss term fetches from other ranks' slots, so that `cmm plan` can count the bytes."""
    looks_ahead: bool = False
    """Whether a halting rule reads the value of going on, which one more segment must teach."""


def _check_heads(model: Any) -> None:
    if model.hidden_size % (model.head_count * (1 + model.rotary)):
        raise ValueError(
            f"model.hidden_size={model.hidden_size} does not split into model.heads="
            f"{model.head_count} heads{' of even width' if model.rotary else ''}"
        )


def _check(model: Any, channel_groups: int = 1, symmetric: bool = False) -> None:
    if model.hidden_size % channel_groups:
        raise ValueError(
            f"model.mixer={model.mixer} needs a model.hidden_size that is a multiple of "
            f"{channel_groups}"
        )
    if symmetric and (model.positions == "learned" or model.initial_state == "fixed"):
        raise ValueError(
            "model.positions=learned and model.initial_state=fixed would break the symmetry of "
            f"model.mixer={model.mixer}; use model.positions=auto and model.initial_state=input"
        )
    if model.positions == "rope":
        raise ValueError("model.positions=rope needs model.mixer=attention")


_SAMPLED = Traits(reads=["loss.aux_stride"])
TRAITS: dict[tuple[Any, str], Traits] = {
    ("mixer", "mlp"): Traits(check=_check),
    ("mixer", "attention"): Traits(check=_check_heads, reads=["model.rope_theta"]),
    ("mixer", "neighbours"): Traits(check=partial(_check, channel_groups=4)),
    ("mixer", "learned_groups"): Traits(check=partial(_check, channel_groups=4)),
    ("mixer", "grid"): Traits(check=partial(_check, channel_groups=4, symmetric=True)),
    ("mixer", "lean_grid"): Traits(check=partial(_check, channel_groups=8, symmetric=True)),
    ("mixer", "learned_grid"): Traits(check=partial(_check, channel_groups=8, symmetric=True)),
    ("mixer", "groups"): Traits(check=partial(_check, channel_groups=4, symmetric=True)),
    ("loss", "conflicts"): Traits("task", ["loss.lm", "loss.lm_knee"]),
    ("loss", "lm"): Traits("task", ["loss.lm", "loss.lm_knee", "loss.label_smoothing"]),
    ("loss", "wave"): Traits("task", ["loss.lm", "loss.lm_knee"]),
    ("loss", "bce"): Traits("halting"),
    ("loss", "rep_x"): Traits(reads=["loss.repulsion_group"], gathers="tokens"),
    ("loss", "rep_z"): Traits(reads=["loss.repulsion_group"], gathers="state"),
    ("loss", "equil_x"): _SAMPLED,
    ("loss", "equil_z"): _SAMPLED,
    ("loss", "rh_stable"): _SAMPLED,
    ("loss", "rh_unstable"): _SAMPLED,
    ("loss", "return_z"): Traits(reads=["loss.aux_stride", "loss.return_noise"]),
    ("halting", "q_learning"): Traits(looks_ahead=True),
}
