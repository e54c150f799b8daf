"""A user's own `nn.Module` as a mixer. It stands where the token MLP or attention would."""

import copy
import inspect
from collections.abc import Callable, Iterable

from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from cmm_dist import plugins
from cmm_dist.config.schema import ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.model.layers import SwigluBlock, Weights, mix_channels, rms_norm
from cmm_dist.tasks import Task


def require_signature(
    function: Callable[..., object], what: str, wanted: str, count: int, named: Iterable[str] = ()
) -> None:
    """Refuses a plugin's method that cannot take `count` arguments and the keywords `named`."""
    signature = inspect.signature(function)
    try:
        signature.bind(*range(count), **dict.fromkeys(named))
    except TypeError as error:
        raise UserError(
            f"{what} must define {wanted}, but its method takes {signature}: {error}"
        ) from None
    if getattr(function, "__module__", None) == nn.Module.__module__:  # torch's placeholder
        raise UserError(f"{what} must define {wanted}")


def require_repeatable(module: object, what: str) -> None:
    """Refuses a user's module with which a run could not be resumed, or split among ranks."""
    if not isinstance(module, nn.Module):
        raise UserError(f"{what} must be a torch.nn.Module, not {type(module).__name__}")
    for part in module.modules():
        own_rate = getattr(part, "dropout", 0)  # as in attention and recurrent layers
        rate = part.p if isinstance(part, _DropoutNd) else own_rate
        if isinstance(rate, float) and rate:
            raise UserError(
                f"{what} has dropout, whose random choices a resumed run could not repeat; set "
                "its rate to 0, and use model.noise.sigma instead"
            )
        if isinstance(part, _BatchNorm):
            raise UserError(
                f"{what} has batch normalisation, which would make a puzzle's answer "
                "depend on its batch; use nn.LayerNorm or nn.GroupNorm"
            )
    if not all(parameter.requires_grad for parameter in module.parameters()):
        raise UserError(
            f"{what} has a frozen parameter, which the optimizer cannot handle; make it a buffer"
        )


class PlainBlock(SwigluBlock):
    """norm(h + mixer(h)), and then the channels' SwiGLU that every block has."""

    def __init__(
        self, make: Callable[..., nn.Module], config: ModelConfig, tokens: int, task: Task
    ) -> None:
        super().__init__(config)
        given = {"width": config.hidden_size, "tokens": tokens, "task": task}
        self.mixer = plugins.build(make, options=config.options.model_dump(), **given)
        require_repeatable(self.mixer, f"the mixer {config.mixer}")
        if config.positions == "rope":
            raise UserError(
                f"model.positions=rope has no effect on the mixer {config.mixer}; a mixer of your "
                "own gets rotary positions from cmm_dist.Attention or cmm_dist.RotaryEmbedding"
            )
        self._sees = "inputs" in inspect.signature(self.mixer.forward).parameters
        wanted = "forward(self, h) or forward(self, h, inputs)"
        require_signature(
            self.mixer.forward, f"the mixer {config.mixer}", wanted, 1, ["inputs"] * self._sees
        )
        # What is called is a copy with no weights, in a list so that ZeRO 3 never hooks it.
        self._form = [copy.deepcopy(self.mixer).to("meta")]

    def see(self, inputs: Tensor) -> Weights:
        return {"inputs": inputs} if self._sees else {}

    def run(self, h: Tensor, w: Weights, config: ModelConfig) -> Tensor:  # type: ignore[override]
        return self._around(self._form[0], h, w, config)

    def forward(self, h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        return self._around(self.mixer, h, w, config)

    def _around(self, mixer: nn.Module, h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        own = {name.removeprefix("mixer."): w[name] for name in w if name.startswith("mixer.")}
        given = h.transpose(0, 1).contiguous()
        seen = {"inputs": w["inputs"]} if self._sees else {}
        update = functional_call(mixer, own, (given,), seen)
        if not isinstance(update, Tensor) or update.shape != given.shape:
            found = list(update.shape) if isinstance(update, Tensor) else type(update).__name__
            raise UserError(
                f"the mixer {config.mixer} must return a tensor of its input's shape, "
                f"[puzzles, tokens, width] = {list(given.shape)}, and returned {found}"
            )
        mixed = h + update.transpose(0, 1).to(h.dtype)
        return mix_channels(rms_norm(mixed, -1, config.norm_eps), w, config)
