"""Reading and writing whole tensors that ZeRO keeps in pieces. Imported by `zero` alone."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import deepspeed
import torch
from deepspeed import utils as ds_utils
from torch import Tensor, nn

from cmm_dist.distributed.world import World


class Gathered(Mapping[str, Tensor]):
    """Each tensor is gathered when it is read, so that a rank need not hold them all at once."""

    def __init__(self, sources: dict[str, Callable[[], Tensor]]) -> None:
        self._sources = sources

    def __getitem__(self, name: str) -> Tensor:
        return self._sources[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._sources)

    def __len__(self) -> int:
        return len(self._sources)


def gathered_weights(network: nn.Module) -> Gathered:
    """The state dict of a network under ZeRO 3."""

    def whole(shard: Tensor) -> Tensor:
        with deepspeed.zero.GatheredParameters(shard):  # which leaves a buffer alone
            return shard.detach()

    shards = network.state_dict(keep_vars=True)
    return Gathered({name: partial(whole, shard) for name, shard in shards.items()})


class Pieces:
    """Where the parameters lie in the flat tensor that ZeRO hands the optimizer for each group."""

    def __init__(self, groups: list[list[Tensor]], flats: list[Tensor], world: World) -> None:
        self.flat_of = {p: flat for group, flat in zip(groups, flats, strict=True) for p in group}
        self._members, self._world = dict(zip(flats, groups, strict=True)), world

    def _places(self, flat: Tensor) -> Iterator[tuple[torch.Size, slice, slice]]:
        """For each parameter: its shape, and this rank's piece as a part of it and of `flat`."""
        at = 0
        p: Any
        for p in self._members[flat]:
            shape, first, count = getattr(p, "ds_shape", p.shape), 0, 0
            if hasattr(p, "ds_tensor"):  # ZeRO 3 cuts each parameter, and pads the last pieces
                size = p.ds_tensor.ds_numel
                first, start, at = size * self._world.rank, at, at + size
                count = max(0, min(size, shape.numel() - first))
            elif mapping := p._hp_mapping:
                first, start = mapping.lp_fragment_address.start, mapping.hp_fragment_address.start
                count = mapping.lp_fragment_address.numel
            own = slice(start, start + count) if count else slice(0)
            yield shape, slice(first, first + count), own

    def on_whole(self, function: Callable[[Tensor], Tensor], flat: Tensor, like: Tensor) -> Tensor:
        """`function` of each parameter's whole part of `like`, cut up again. A collective."""
        places, result = list(self._places(flat)), torch.zeros_like(like)
        sizes = [shape.numel() for shape, _, _ in places]
        wholes = like.new_zeros(sum(sizes))
        for whole, (_, part, own) in zip(wholes.split(sizes), places, strict=True):
            whole[part] = like[own]
        wholes = self._world.sum(wholes)
        for whole, (shape, part, own) in zip(wholes.split(sizes), places, strict=True):
            if own.stop:
                result[own] = function(whole.view(shape)).flatten()[part]
        return result


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, Tensor) or value.dim() == 0


def _overwrite(state: dict[str, Any], key: str, value: Tensor) -> None:
    if isinstance(state[key], Tensor):
        state[key].copy_(value)
    else:
        state[key] = type(state[key])(value.item())


class OptimizerState:
    """An optimizer's tensors and numbers, as `<key>.<parameter>`, the same under every stage.

    ZeRO steps flat pieces that cut across parameters, so there a tensor must have one number a
    weight, and a scalar must be the same within a group. `step` is the trainer's to count.
    """

    def __init__(
        self,
        network: nn.Module,
        optimizer: torch.optim.Optimizer,
        stage: int,
        world: World,
        flat_of: Mapping[Tensor, Tensor] | None = None,
    ) -> None:
        self._parameters = dict(network.named_parameters())
        self._states: dict[Tensor, dict[str, Any]] = optimizer.state
        self._stage, self._world, self._flat_of = stage, world, flat_of or {}

    def _entries(self) -> Iterator[tuple[str, Tensor, dict[str, Any], str]]:
        """The stored name, the parameter, the state that stands for its own, and the key there."""
        for name, parameter in self._parameters.items():
            state = self._states.get(self._flat_of.get(parameter, parameter), {})
            for key, value in state.items():
                if key != "step" and value is not None:
                    yield f"{key}.{name}", parameter, state, key

    def read(self) -> Gathered:
        def whole(parameter: Tensor, state: dict[str, Any], key: str) -> Tensor:
            value = state[key]
            if self._stage and not _is_scalar(value):
                return ds_utils.safe_get_full_optimizer_state(parameter, key)
            return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)

        return Gathered({entry[0]: partial(whole, *entry[1:]) for entry in self._entries()})

    def write(self, stored: Mapping[str, Tensor], steps: int) -> None:
        """Into a state that exists, which it does only after a step."""
        for state in self._states.values():
            if "step" in state:
                _overwrite(state, "step", torch.tensor(steps))
        for name, parameter, state, key in self._entries():
            value = stored[name].to(self._world.device)
            if not self._stage or _is_scalar(state[key]):
                _overwrite(state, key, value)
            elif self._stage < 3:
                ds_utils.safe_set_full_optimizer_state(parameter, value, key)
            else:
                # DeepSpeed 0.20's safe_set_full_* fails on a size that the world does not divide.
                padded = nn.functional.pad(value.flatten(), (0, -value.numel() % self._world.size))
                own = padded.chunk(self._world.size)[self._world.rank]
                ds_utils.safe_set_local_optimizer_state(parameter, own, key)
