"""The network as an ordinary module, for autograd, hooks and `torch.export`."""

from torch import Tensor, nn

from cmm_dist.errors import UserError
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import BlockFunction, Execution, Recursion


class _ThroughModules(Recursion):
    def _function(self, name: str) -> BlockFunction:
        return self._block(name)

    def _rule(self) -> nn.Module:
        return self.network.recursion


class CallableNetwork(Network):
    """What a model folder loads as. It has the weights of a `Network`, under the same names."""

    def forward(
        self, tokens: Tensor, segments: int | None = None, embeddings: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """int64 [B, cells] to the last logits [B, cells, vocabulary] and halting logits [B, 2].

        It runs the model's own segments and cycles without noise, and the gradient passes through
        every call. A few-shot task needs each puzzle's `embeddings`, [B, width].
        """
        segments = self.solve.default_segments if segments is None else segments
        if segments < 1:
            raise UserError(f"segments must be 1 or more, not {segments}")
        if tokens.ndim != 2 or tokens.shape[1] != self.task.seq_len:
            raise UserError(
                f"a model of {self.task} takes tokens of shape [B, {self.task.seq_len}], "
                f"not {list(tokens.shape)}"
            )
        if (embeddings is not None) != bool(width := self.ends.puzzle_width):
            wanted = f"needs embeddings, [B, {width}]" if width else "takes no embeddings"
            raise UserError(f"a model of {self.task} {wanted}")
        tokens, execution = tokens.long(), Execution(next(self.parameters()).dtype)
        recursion = _ThroughModules(self, execution).seeing(tokens)
        recursion.config = self.solve.applied_to(self.config)
        x = recursion.embed(tokens, embeddings)
        state = recursion.initial(x)
        for _ in range(segments):
            state = recursion.segment(state, x, full_gradient=True)
        return recursion.read(state.z_h)
