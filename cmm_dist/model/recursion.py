"""The recursion, over one copy of a network's weights. States are [B, S, D]."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from cmm_dist.config.schema import EngineConfig, ModelConfig, NoiseConfig
from cmm_dist.config.shapes import calls_per_segment
from cmm_dist.errors import UserError
from cmm_dist.model.compiling import compiled
from cmm_dist.model.layers import Block, Weights
from cmm_dist.model.network import Network
from cmm_dist.model.noise import Draws
from cmm_dist.model.recompute import recomputed
from cmm_dist.model.sharing import borrow

BlockFunction = Callable[[Tensor, Weights, ModelConfig], Tensor]


class State(NamedTuple):
    z_h: Tensor
    z_l: Tensor

    def detach(self) -> "State":
        return State(self.z_h.detach(), self.z_l.detach())

    def replace_where(self, slots: Tensor, other: "State") -> "State":
        """Take `other` in the slots where the bool [B] is true."""
        mask = slots.view(-1, 1, 1)
        z_h, z_l = (torch.where(mask, new, old) for new, old in zip(other, self, strict=True))
        return State(z_h, z_l)


@dataclass(frozen=True)
class Execution:
    """How to compute; none of it changes what is computed."""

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


def _gradient_if(wanted: bool) -> AbstractContextManager[None]:
    return nullcontext() if wanted else torch.no_grad()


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
        """For the states of these puzzles, int64 [B, cells], which its blocks may look at."""
        bound = copy.copy(self)
        bound._seen = {name: self._block(name).see(inputs) for name in self._seen}
        bound._inputs = {"inputs": inputs}
        return bound

    def _block(self, name: str) -> Block:
        return cast(Block, self.network.get_submodule(name))

    def _function(self, name: str) -> BlockFunction:
        return self._block(name).run

    def _cast(self, weight: Tensor, owner: str, name: str) -> Tensor:
        execution = self.execution
        if owner == "ends":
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
        """z_H = x and z_L = 0, or the baselines' two fixed vectors."""
        zero = torch.zeros_like(x)
        if self.config.initial_state == "input":
            return State(x, zero)
        fixed = self._weights[""]
        return State(zero + fixed["initial_h"].to(x.dtype), zero + fixed["initial_l"].to(x.dtype))

    def segment(
        self,
        state: State,
        x: Tensor,
        draws: Draws | None = None,
        noise: NoiseConfig | None = None,
        full_gradient: bool = False,
    ) -> State:
        """N_H cycles.

        With `draws` there is noise: the model's own, unless `noise` is given. It follows every F,
        or is held: added to x once, so that it pulls the same way for the whole segment.
        `full_gradient` differentiates every call, whatever `model.gradient` says.
        """
        noise = noise or self.config.noise
        if draws and noise.enabled and noise.kind == "held":
            x, draws = torch.add(x, draws.normal(x), alpha=noise.sigma), None
        if draws and noise.enabled:
            draws.expect(calls_per_segment(self.config), state.z_l)
        gradient = "all_cycles" if full_gradient else self.config.gradient
        for cycles_left in reversed(range(self.config.h_cycles)):
            with _gradient_if(gradient == "all_cycles" or cycles_left == 0):
                state = self.cycle(state, x, draws, noise, last_step_only=gradient == "last_step")
        return state

    def cycle(
        self,
        state: State,
        x: Tensor,
        draws: Draws | None = None,
        noise: NoiseConfig | None = None,
        last_step_only: bool = False,
    ) -> State:
        """N_L times z_L = F_L(z_L + z_H + x); then z_H = F_H(z_H + z_L).

        With `last_step_only`, no gradient passes through the earlier updates of z_L.
        """
        z_h, z_l = state
        context = z_h + x
        for steps_left in reversed(range(self.config.l_cycles)):
            with _gradient_if(steps_left == 0 or not last_step_only):
                z_l = self._apply("low", z_l, context, draws, noise)
        z_h = self._apply("high", z_h, z_l, draws, noise)
        return State(z_h, z_l)
