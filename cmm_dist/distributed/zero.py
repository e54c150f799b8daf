"""DeepSpeed, through Accelerate, behind an interface that is the same for ZeRO 0 to 3.

DeepSpeed runs in fp32 and only ever sees unscaled, finite gradients. Half precision is autocast
inside the forward pass, because DeepSpeed 0.20 refuses fp16 on a CPU and its `torch_autocast`
never lowers the loss scale under ZeRO.
"""

import contextlib
import logging
import math
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from cmm_dist.distributed.world import World
from cmm_dist.errors import CmmError

with contextlib.redirect_stdout(sys.stderr):  # DeepSpeed's log binds the stream at import
    import deepspeed
    from accelerate import Accelerator, DistributedType
    from accelerate.state import AcceleratorState
    from accelerate.utils import DeepSpeedPlugin
    from deepspeed import utils as ds_utils

    from cmm_dist.distributed.whole import OptimizerState, Pieces, gathered_weights

LossOf = Callable[[dict[str, Tensor]], Tensor]
_BUCKETS = 16


class _Plugin(DeepSpeedPlugin):
    def set_deepspeed_weakref(self) -> None:
        """Accelerate 1.16 imports transformers here, for models that we do not have."""


class _StandIns(torch.autograd.Function):
    """Aliases of the parameters; on the way back, rescales their gradients and notes an overflow.

    The aliases outlive ZeRO 3's release of the originals, and `autograd.grad` can stop at them
    without waking DeepSpeed's hooks. An unused one gives a zero gradient rather than none.
    """

    @staticmethod
    def forward(ctx: Any, factor: float, overflow: Tensor, *parameters: Tensor) -> Any:
        ctx.factor, ctx.overflow = factor, overflow
        return tuple(parameter.detach() for parameter in parameters)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        # In place, which spares a copy of all gradients. The sum of two parameters gives both the
        # same tensor, and that must not be rescaled twice.
        users = Counter(gradient.untyped_storage() for gradient in gradients)
        own = [g.clone() if users[g.untyped_storage()] > 1 else g.contiguous() for g in gradients]
        torch._foreach_mul_(own, ctx.factor)
        ctx.overflow.logical_or_(~nn.utils.get_total_norm(own).isfinite())
        return None, None, *(gradient.nan_to_num_(0, 0, 0) for gradient in own)


class _Root(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, loss_of: LossOf, factor: float, overflow: list[Tensor]) -> Tensor:
        named = dict(self.network.named_parameters())
        aliases = _StandIns.apply(factor, overflow[0], *named.values())
        return loss_of(dict(zip(named, aliases, strict=True)))


def no_loss(parameters: dict[str, Tensor]) -> Tensor:
    """For a rank that has no slots in a micro-batch, and must still join its collectives."""
    return 0 * next(iter(parameters.values())).sum()


def _settings(stage: int, clip_norm: float, parameters: int) -> dict[str, Any]:
    # A bucket for the whole model would take back all that sharding saves; the default is 2 GB.
    bucket = 2 * math.ceil(parameters / _BUCKETS / 2)
    zero: dict[str, Any] = {
        "stage": stage,
        "reduce_bucket_size": bucket,
        "allgather_bucket_size": bucket,
        "overlap_comm": False,  # in DeepSpeed 0.20 it makes the host wait for the GPU
    }
    if stage == 3:
        zero["stage3_param_persistence_threshold"] = 0
    elif stage and not clip_norm:
        zero["compute_grad_norm"] = False
    return {
        # The trainer counts slots and marks the step boundaries itself.
        "train_micro_batch_size_per_gpu": 1,
        "gradient_accumulation_steps": 1,
        "gradient_clipping": clip_norm,
        "zero_optimization": zero,
        "timers": {"throughput": {"enabled": False}},  # it synchronises the GPU
    }


class Engine:
    def __init__(
        self,
        network: nn.Module,
        optimizer: torch.optim.Optimizer,
        world: World,
        zero_stage: int,
        clip_norm: float,
    ) -> None:
        self._network, self._optimizer = network, optimizer
        self._world, self._stage = world, zero_stage
        self._overflow = torch.zeros((), dtype=torch.bool, device=world.device)
        ds_utils.logger.setLevel(logging.ERROR)
        # DeepSpeed 0.20's own calls of collectives that torch 2.13 has renamed.
        warnings.filterwarnings("ignore", r"`torch\.distributed\.\w+` is deprecated", FutureWarning)
        # We use none of its compiled ops. On a CPU one takes 80 s to build at the first start;
        # on a GPU without nvcc, merely reading this table prints a warning for each.
        deepspeed.ops.__compatible_ops__ = {}
        # Accelerate refuses our settings if its own config file names any of the same.
        os.environ.pop("ACCELERATE_CONFIG_DS_FIELDS", None)

        root = _Root(network)
        groups = [list(group["params"]) for group in optimizer.param_groups]
        if zero_stage == 3:
            # Gathered for the root's forward pass, not at each block call.
            for parameter in network.parameters():
                deepspeed.zero.register_external_parameter(root, parameter)
        count = sum(parameter.numel() for parameter in network.parameters())
        plugin = _Plugin(_settings(zero_stage, clip_norm, count), zero3_init_flag=False)
        AcceleratorState._reset_state()  # Accelerate 1.16 allows a process one DeepSpeed plugin
        with contextlib.redirect_stdout(sys.stderr):
            accelerator = Accelerator(
                deepspeed_plugin=plugin, mixed_precision="no", dynamo_backend="no"
            )
            self._engine, _ = accelerator.prepare(root, optimizer)
        if (
            accelerator.distributed_type != DistributedType.DEEPSPEED
            or self._engine.zero_optimization_stage() != zero_stage
            or self._engine.world_size != world.size
        ):
            raise CmmError(
                f"Accelerate set up {accelerator.distributed_type}, not DeepSpeed with ZeRO "
                f"{zero_stage} on {world.size} ranks; check its config and ACCELERATE_* variables"
            )
        self._flat_of = None
        if zero_stage:
            name = (
                "fp32_partitioned_groups_flat"
                if zero_stage == 3
                else "single_partition_of_fp32_groups"
            )
            pieces = Pieces(groups, getattr(self._engine.optimizer, name), world)
            self._flat_of, vars(optimizer)["on_whole"] = pieces.flat_of, pieces.on_whole

    def accumulate(self, loss_of: LossOf, scale: float, last: bool) -> None:
        """Add the gradient of `loss_of(parameters) / scale`, summed over ranks.

        ZeRO 0 and 1 communicate only in the `last` micro-batch of a step, and 2 and 3 in every one.
        """
        self._engine.set_gradient_accumulation_boundary(last)
        # DeepSpeed averages over ranks. The flag travels in a list, where no hook looks at it.
        loss = self._engine(loss_of, self._world.size / scale, [self._overflow])
        self._engine.backward(loss)

    @property
    def overflowed(self) -> Tensor:
        """Whether a gradient of this rank was not finite since the last step."""
        return self._overflow

    def step(self) -> None:
        self._engine.step()
        self._overflow.zero_()

    def discard_gradients(self) -> None:
        """A step in which the optimizer does nothing: every stage then clears its own buffers."""
        optimizer: Any = self._optimizer
        original, optimizer.step = optimizer.step, lambda: None
        try:
            self.step()
        finally:
            optimizer.step = original

    def state_dict(self) -> Mapping[str, Tensor]:
        """The whole state dict, not a copy. Under ZeRO 3, reading an entry is a collective."""
        return self._network.state_dict() if self._stage < 3 else gathered_weights(self._network)

    def optimizer_state(self) -> Mapping[str, Tensor]:
        """The optimizer's state, whole, as `<key>.<parameter>`. Reading one is a collective."""
        return self._state_view().read()

    def load_optimizer_state(self, state: Mapping[str, Tensor], steps: int) -> None:
        # The state exists, in this stage's shape, only after a step: take one that moves nothing.
        for group in self._optimizer.param_groups:
            group["lr"] = 0.0
        self.accumulate(no_loss, 1.0, last=True)
        self.step()
        self._state_view().write(state, steps)

    def _state_view(self) -> OptimizerState:
        if self._stage in (1, 2):
            # DeepSpeed 0.20 maps the state to parameters once, after stepping the first group.
            # It would never find a later group's, or a tensor that the optimizer has replaced.
            self._engine.optimizer._hp_optimizer_states_linked = False
            self._engine.optimizer._lazy_init_hp_params_optimizer_state()
        return OptimizerState(
            self._network, self._optimizer, self._stage, self._world, self._flat_of
        )
