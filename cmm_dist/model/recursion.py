"""Runs a network: embeds the puzzles, repeats the update rule, and reads the answer.

The network F is a stack of blocks, and a *block call* runs one of them once. A *cycle* is what the
update rule in `rules.py` does, which is normally to update z_L with F N_L times and then z_H once.
A *segment* is N_H cycles, after which the loss is computed and a puzzle may halt. A segment thus
has N_H (N_L + 1) `model.layers` block calls. States are [B, S, D]: puzzles, tokens and width.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.func import functional_call

from cmm_dist.config.schema import EngineConfig, ModelConfig, NoiseConfig
from cmm_dist.config.shapes import calls_per_segment
from cmm_dist.errors import UserError
from cmm_dist.model.compiling import compiled
from cmm_dist.model.gradients import borrow, recomputed
from cmm_dist.model.layers import Block, Weights
from cmm_dist.model.network import Network
from cmm_dist.model.noise import Draws
from cmm_dist.model.rules import Levels, State, check_cycle, check_start, gradient_if

BlockFunction = Callable[[Tensor, Weights, ModelConfig], Tensor]


@dataclass(frozen=True)
class Execution:
    """How the network is computed. Apart from rounding, no option changes the result."""

    dtype: torch.dtype = torch.float32  # of the matrix products
    compile: bool = False
    checkpoint: bool = False
    fp32_states: bool = False  # x, z_H, z_L and the sums inside a block, under half precision
    compile_terms: bool = False  # the loss terms too
    sum_together: bool = False  # a call's weight gradients are added in one launch

    @classmethod
    def of_training(
        cls, engine: EngineConfig, dtype: torch.dtype, compile: bool, on_gpu: bool
    ) -> "Execution":
        """On a CPU the loss terms are too little work to repay compiling them."""
        checkpoint = engine.activation_checkpointing
        return cls(dtype, compile, checkpoint, engine.fp32_states, compile and on_gpu, compile)

    @property
    def half(self) -> bool:
        return self.dtype in (torch.float16, torch.bfloat16)

    @property
    def state_dtype(self) -> torch.dtype:
        return torch.float32 if self.half and self.fp32_states else self.dtype


def _update(
    z: Tensor,
    context: Tensor | None,
    zeta: Tensor | None,
    blocks: Sequence[tuple[BlockFunction, Weights]],
    config: ModelConfig,
    noise: NoiseConfig,
    checkpoint: bool,
) -> Tensor:
    """z + h (F(z + context) - z), and then noise; with no context, F(z) alone. All are [S, B, D].

    This is what is compiled, so that the sums and the noise ride on the blocks' own kernels.
    """
    f = z if context is None else z + context
    for run, weights in blocks:
        f = recomputed(run, f, weights, config) if checkpoint else run(f, weights, config)
    if context is not None and config.euler_step != 1:
        f = z + config.euler_step * (f - z)
    if zeta is None:
        return f
    sigma = noise.sigma * config.euler_step**0.5
    if noise.kind == "additive":
        return torch.add(f, zeta, alpha=sigma)
    return torch.addcmul(f, f, zeta, value=sigma)


class Recursion:
    """A network, bound to one copy of its weights in the precision of `execution`."""

    def __init__(
        self,
        network: Network,
        execution: Execution | None = None,
        parameters: Mapping[str, Tensor] | None = None,
    ) -> None:
        """`parameters` stand in for the network's own, by name. They are cast here, once."""
        self.network, self.config = network, network.config
        self.execution = execution or Execution()
        self.parameters = parameters or dict(network.named_parameters())
        self._weights: dict[str, dict[str, Tensor]] = {}
        for name, tensor in (dict(self.parameters) | dict(network.named_buffers())).items():
            owner, own_name = network.owner_of(name)
            if name in self.parameters:
                tensor = self._cast(tensor, owner, own_name)
            self._weights.setdefault(owner, {})[own_name] = tensor
        self._seen: dict[str, Weights] = {
            n: {} for n in network.route("low") + network.route("high")
        }
        for name in self._seen:
            self._weights[name] = dict(self._block(name).prepare(self._weights[name]))
        self._inputs: Weights = {}
        self._channel_major = self._block("low.0").channel_major
        # For calls without a gradient, which then compile alike in training and in evaluation.
        self._constants = {
            owner: {name: tensor.detach() for name, tensor in weights.items()}
            for owner, weights in self._weights.items()
        }

    def seeing(self, inputs: Tensor) -> "Recursion":
        """A copy for the puzzles `inputs`, int64 [B, cells], which some blocks and rules read."""
        bound = copy.copy(self)
        bound._seen = {name: self._block(name).see(inputs) for name in self._seen}
        bound._inputs = {"inputs": inputs}
        return bound

    def _block(self, name: str) -> Block:
        return cast(Block, self.network.get_submodule(name))

    def _function(self, name: str) -> BlockFunction:
        return self._block(name).run

    def _rule(self) -> nn.Module:
        return self.network.rule_without_weights[0]

    def _call_rule(self, method: str, *args: Any) -> Any:
        if weights := self._weights.get("recursion"):
            return functional_call(self._rule(), weights, (method, *args))
        return getattr(self.network.recursion, method)(*args)

    def _cast(self, weight: Tensor, owner: str, name: str) -> Tensor:
        execution = self.execution
        if owner in ("ends", "recursion"):
            return weight.to(execution.state_dtype)
        if execution.half and name in self._block(owner).by_columns:
            return weight.T.to(execution.dtype, memory_format=torch.contiguous_format).T
        return weight.to(execution.dtype)

    def _autocast(self, like: Tensor) -> torch.autocast:
        dtype, half = self.execution.dtype, self.execution.half
        # The weights are cast already; autocast's own cache would only pin stale copies.
        return torch.autocast(like.device.type, dtype if half else None, half, cache_enabled=False)

    def _for_blocks(self, z: Tensor) -> Tensor:
        """[B, S, D] to [S, B, D]. It is free, since states stay in the blocks' order in memory."""
        if self._channel_major:
            z = z.permute(2, 1, 0).contiguous().permute(1, 2, 0)
        else:
            z = z.transpose(0, 1).contiguous()
        if self.execution.compile and z.requires_grad != torch.is_grad_enabled():
            # Or each mix of inputs with and without a gradient would be compiled anew.
            return z.detach().requires_grad_(torch.is_grad_enabled())
        return z

    def _apply(
        self,
        level: str,
        z: Tensor,
        context: Tensor | None = None,
        draws: Draws | None = None,
        noise: NoiseConfig | None = None,
    ) -> Tensor:
        """`_update` with the network of `level`, on [B, S, D]."""
        differentiate, noise = torch.is_grad_enabled(), noise or self.config.noise
        route = self.network.route(level)
        weights: Mapping[str, Weights] = self._weights if differentiate else self._constants
        if differentiate and self.execution.sum_together:
            weights = borrow(self._weights, route)
        blocks = [(self._function(name), {**weights[name], **self._seen[name]}) for name in route]
        zeta = None
        if draws and noise.enabled:
            zeta = draws.normal(z, self._channel_major).transpose(0, 1)
        z, context = self._for_blocks(z), None if context is None else self._for_blocks(context)
        update = compiled(_update) if self.execution.compile else _update
        checkpoint = differentiate and self.execution.checkpoint
        with self._autocast(z):
            return update(z, context, zeta, blocks, self.config, noise, checkpoint).transpose(0, 1)

    def low(self, h: Tensor) -> Tensor:
        """F_L."""
        return self._apply("low", h)

    def high(self, h: Tensor) -> Tensor:
        """F_H, which is F_L unless `model.h_layers` is set."""
        return self._apply("high", h)

    def embed(self, cells: Tensor, puzzles: Tensor | None = None) -> Tensor:
        """int64 [B, cells] to x. `puzzles` is their embeddings, [B, width], where they have any."""
        ends, weights = self.network.ends, self._weights["ends"]
        if ends.puzzle_width:
            if puzzles is None:
                raise UserError(
                    f"a model of {self.network.task} needs each task's embedding, which only "
                    "training, `cmm eval`, `cmm solve` and `cmm report` look up"
                )
            weights = dict(weights, prefix=puzzles.to(self.execution.state_dtype))
        return ends.embed(cells, weights)

    def read(self, z_h: Tensor) -> tuple[Tensor, Tensor]:
        """float32 logits [B, cells, vocabulary], and halt and continue logits [B, 2]."""
        with self._autocast(z_h):
            logits, halting = self.network.ends.read(z_h, {**self._weights["ends"], **self._inputs})
        return logits.float(), halting.float()

    def initial(self, x: Tensor) -> State:
        """z_H = x and z_L = 0, or the baselines' two fixed vectors, and the rule's own fields."""
        state = State(x, zero := torch.zeros_like(x))
        if self.config.initial_state == "fixed":
            fixed = (self._weights[""][name].to(x.dtype) for name in ("initial_h", "initial_l"))
            state = State(*(zero + vector for vector in fixed))
        own = self._call_rule("start", x)
        check_start(own, x.shape[0], self.config.recursion)
        return state.extended(**own)

    def segment(
        self,
        state: State,
        x: Tensor,
        draws: Draws | None = None,
        noise: NoiseConfig | None = None,
        full_gradient: bool = False,
        training: bool = False,
    ) -> State:
        """N_H cycles.

        With `draws` there is noise: the model's own, unless `noise` is given. It follows every
        update, or it is held: added to x once, so that it pulls one way for the whole segment.
        `full_gradient` differentiates every call, whatever `model.gradient` says.
        """
        return self.last_two_states(state, x, draws, noise, full_gradient, training)[1]

    def last_two_states(
        self,
        state: State,
        x: Tensor,
        draws: Draws | None = None,
        noise: NoiseConfig | None = None,
        full_gradient: bool = False,
        training: bool = False,
    ) -> tuple[State, State]:
        """Runs a `segment`, and returns the states before and after its last cycle."""
        x, noise = _hold_noise(x, draws, noise or self.config.noise)
        if draws and noise.enabled:
            draws.expect(calls_per_segment(self.config), state.z_l)
        gradient = "all_cycles" if full_gradient else self.config.gradient
        for cycles_left in reversed(range(self.config.h_cycles)):
            with gradient_if(gradient == "all_cycles" or cycles_left == 0):
                previous = state
                state = self.cycle(state, x, draws, noise, gradient == "last_step", training)
        return previous, state

    def cycle(
        self,
        state: State,
        x: Tensor,
        draws: Draws | None = None,
        noise: NoiseConfig | None = None,
        last_step_only: bool = False,
        training: bool = False,
    ) -> State:
        """Applies the update rule once."""
        levels = Levels(
            low=partial(self._apply, "low", draws=draws, noise=noise),
            high=partial(self._apply, "high", draws=draws, noise=noise),
            logits=lambda z_h: self.read(z_h)[0],
            config=self.config,
            inputs=self._inputs.get("inputs"),
            random=draws if training else None,
            last_step_only=last_step_only,
        )
        new = self._call_rule("cycle", levels, state, x)
        check_cycle(new, state, self.config.recursion)
        return new

    # The next three work on a state that also holds `x` and `inputs`, so they need nothing else.

    def start(self, tokens: Tensor, embeddings: Tensor | None = None) -> State:
        """The first state of the puzzles `tokens`, int64 [B, cells]."""
        x = self.embed(tokens, embeddings)
        return self.initial(x).extended(x=x, inputs=tokens)

    def step(self, state: Any, noise: float = 0.0, draws: Draws | None = None) -> State:
        """One cycle, with a gradient through every call.

        `noise` is the sigma of the model's kind of noise. Without `draws`, torch's global
        generator seeds it.
        """
        if not noise >= 0:
            raise UserError(f"noise must be 0 or more, not {noise}")
        kind = self.config.noise.kind
        if noise and not draws:
            seed, count = int(torch.randint(2**62, ())), len(state.x)
            draws = Draws((seed,), range(count), count, state.x.device)
        asked = NoiseConfig(kind="additive" if kind == "none" else kind, sigma=noise)
        x, rest = _hold_noise(state.x, draws, asked)
        return self.seeing(state.inputs).cycle(state, x, draws, rest)

    def logits(self, state: Any) -> Tensor:
        """float32 [B, cells, vocabulary]."""
        return self.seeing(state.inputs).read(state.z_h)[0]


def _hold_noise(x: Tensor, draws: Draws | None, noise: NoiseConfig) -> tuple[Tensor, NoiseConfig]:
    """Adds held noise to x. Also returns the noise that is left for the updates of the state."""
    if draws and noise.enabled and noise.kind == "held":
        return torch.add(x, draws.normal(x), alpha=noise.sigma), NoiseConfig()
    return x, noise


class _ThroughModules(Recursion):
    """Calls the blocks and the rule as modules, so that users' hooks on them run."""

    def _function(self, name: str) -> BlockFunction:
        return self._block(name)

    def _rule(self) -> nn.Module:
        return self.network.recursion


class CallableNetwork(Network):
    """The network as an ordinary module with a `forward`, which is what a `Model` holds."""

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
