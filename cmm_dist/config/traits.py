"""What is known of our parts before torch loads. A user gives the same keywords to `register`."""

from functools import partial

from cmm_dist.config.schema import ModelConfig
from cmm_dist.plugins import Traits


def _check_heads(model: ModelConfig) -> None:
    if model.hidden_size % (model.head_count * (1 + model.rotary)):
        raise ValueError(
            f"model.hidden_size={model.hidden_size} does not split into model.heads="
            f"{model.head_count} heads{' of even width' if model.rotary else ''}"
        )


def _check(model: ModelConfig, channel_groups: int = 1, symmetric: bool = False) -> None:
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
TRAITS = {
    ("mixer", "mlp"): Traits(check=_check),
    ("mixer", "attention"): Traits(check=_check_heads, reads=["model.rope_theta"]),
    ("mixer", "neighbours"): Traits(check=partial(_check, channel_groups=4)),
    ("mixer", "grid"): Traits(check=partial(_check, channel_groups=4, symmetric=True)),
    ("mixer", "lean_grid"): Traits(check=partial(_check, channel_groups=8, symmetric=True)),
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
