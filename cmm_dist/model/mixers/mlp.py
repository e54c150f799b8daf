"""TRM's mixer for small boards: a SwiGLU along the tokens. Its weights fit one board size."""

from torch import Tensor

from cmm_dist.config.schema import ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.model.layers import (
    SwigluBlock,
    Weights,
    gated,
    mix_channels,
    rms_norm,
    swiglu_weights,
)
from cmm_dist.plugins import register


@register("mixer", "mlp")
class MlpBlock(SwigluBlock):
    """Mixes the cells with an MLP across the tokens, as the paper's Sudoku models do.

    Args:
        token_width: The inner width of that MLP. With 0, `model.expansion` decides it.
    """

    by_columns = ("token_in",)

    def __init__(self, config: ModelConfig, tokens: int, token_width: int = 0) -> None:
        super().__init__(config)
        if token_width < 0:
            raise UserError(f"model.options.token_width must be 0 or more, not {token_width}")
        self.token_in, self.token_out = swiglu_weights(tokens, config, token_width)

    @staticmethod
    def run(h: Tensor, w: Weights, config: ModelConfig) -> Tensor:
        columns = h.flatten(1)
        gate, up = (w["token_in"] @ columns).chunk(2)
        update = w["token_out"] @ gated(gate, up, 0, config)
        # TRM normalises over the token axis here, and its checkpoints depend on that.
        return mix_channels(rms_norm(columns + update, 0, config.norm_eps).view_as(h), w, config)
