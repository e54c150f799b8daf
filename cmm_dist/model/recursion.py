"""The recursion, over one copy of a network's weights. States are [B, S, D]."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from cmm_dist.model.layers import Block, Weights
from cmm_dist.model.network import Network
from cmm_dist.model.noise import Draws
from cmm_dist.settings.schema import ModelConfig, NoiseConfig
from cmm_dist.settings.shapes import calls_per_segment, differentiated_calls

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

    dtype: torch.dtype = torch.float32
    compile: bool = False
    checkpoint: bool = False


@functools.cache
def _compiled(function: BlockFunction) -> BlockFunction:
    # `import torch` loads neither of these.
    import torch._dynamo
    import torch._functorch.config

    # AlgGradNorm differentiates one graph several times, which donated buffers forbid.
    torch._functorch.config.donated_buffer = False
    # A variant for each of: gradient or none, and each batch size of training and evaluation.
    torch._dynamo.config.recompile_limit = 64
    return torch.compile(function, dynamic=False, fullgraph=True)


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
        narrowed = {name: p.to(self.execution.dtype) for name, p in self.parameters.items()}
        for name, tensor in (narrowed | dict(network.named_buffers())).items():
            owner, own_name = network.owner_of(name)
            self._weights.setdefault(owner, {})[own_name] = tensor
        # With these, calls without a gradient share one compiled graph in training and evaluation.
        self._constants = {
            owner: {name: tensor.detach() for name, tensor in weights.items()}
            for owner, weights in self._weights.items()
        }

    def _autocast(self, like: Tensor) -> torch.autocast:
        dtype = self.execution.dtype
        half = dtype in (torch.float16, torch.bfloat16)
        # The weights are cast already; autocast's own cache would only pin stale copies.
        return torch.autocast(like.device.type, dtype if half else None, half, cache_enabled=False)

    def _apply(self, level: str, h: Tensor) -> Tensor:
        differentiate = torch.is_grad_enabled()
        h = h.transpose(0, 1).contiguous()  # free: states stay token-major in memory
        with self._autocast(h):
            for name in self.network.route(level):
                run = cast(Block, self.network.get_submodule(name)).run
                function = _compiled(run) if self.execution.compile else run
                w = (self._weights if differentiate else self._constants)[name]
                if differentiate and self.execution.checkpoint:
                    # The reentrant kind gives wrong per-term gradients, with no error.
                    h = checkpoint(
                        function, h, w, self.config, use_reentrant=False, preserve_rng_state=False
                    )
                else:
                    h = function(h, w, self.config)
        return h.transpose(0, 1)

    def low(self, h: Tensor) -> Tensor:
        """F_L."""
        return self._apply("low", h)

    def high(self, h: Tensor) -> Tensor:
        """F_H, which is F_L unless `model.h_layers` is set."""
        return self._apply("high", h)

    def embed(self, cells: Tensor) -> Tensor:
        """int64 [B, cells] to x."""
        return self.network.ends.embed(cells, self._weights["ends"])

    def read(self, z_h: Tensor) -> tuple[Tensor, Tensor]:
        """float32 logits [B, cells, vocabulary], and halt and continue logits [B, 2]."""
        with self._autocast(z_h):
            logits, halting = self.network.ends.read(z_h, self._weights["ends"])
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

        With `draws`, noise follows every F: the model's own, unless `noise` is given.
        `full_gradient` differentiates every call, whatever `model.gradient` says.
        """
        config, noise = self.config, noise or self.config.noise
        calls = calls_per_segment(config)
        without_gradient = 0 if full_gradient else calls - differentiated_calls(config)
        for _ in range(config.h_cycles):
            state = self.cycle(state, x, draws, noise, without_gradient)
            without_gradient -= config.l_cycles + 1
        return state

    def cycle(
        self,
        state: State,
        x: Tensor,
        draws: Draws | None = None,
        noise: NoiseConfig | None = None,
        without_gradient: int = 0,
    ) -> State:
        """N_L times z_L = F(z_L + z_H + x); then z_H = F(z_H + z_L).

        No gradient passes through the first `without_gradient` of these calls.
        """
        z_h, z_l = state
        noise, differentiate = noise or self.config.noise, torch.is_grad_enabled()
        step = self.config.euler_step
        for call in range(self.config.l_cycles):
            with torch.set_grad_enabled(differentiate and call >= without_gradient):
                z_l = _euler(z_l, self.low(z_l + (z_h + x)), step, draws, noise)
        with torch.set_grad_enabled(differentiate and self.config.l_cycles >= without_gradient):
            z_h = _euler(z_h, self.high(z_h + z_l), step, draws, noise)
        return State(z_h, z_l)


def _euler(z: Tensor, f: Tensor, step: float, draws: Draws | None, noise: NoiseConfig) -> Tensor:
    """z + h (F - z), which is F at h = 1, and then noise that is sqrt(h) times as large."""
    return _perturb(f if step == 1 else z + step * (f - z), draws, noise, step**0.5)


def _perturb(z: Tensor, draws: Draws | None, noise: NoiseConfig, scale: float = 1.0) -> Tensor:
    """z + sigma zeta, or z (1 + sigma zeta)."""
    if draws is None or not noise.enabled:
        return z
    if noise.kind == "additive":
        return torch.add(z, draws.normal(z), alpha=scale * noise.sigma)
    return torch.addcmul(z, z, draws.normal(z), value=scale * noise.sigma)
