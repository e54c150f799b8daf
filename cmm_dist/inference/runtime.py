"""Where and how a network runs at test time: device, precision, batch size, compilation."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cmm_dist.model.recursion import Recursion

# Numbers in one state of a whole batch. A CPU is fastest while a block's activations stay in its
# cache; a GPU wants enough work to hide its launches.
_CPU_STATE_PER_THREAD, _GPU_STATE = 2**17, 2**24
_MAX_SLOTS = 1024


def device_of(recursion: Recursion) -> torch.device:
    return next(iter(recursion.parameters.values())).device


def cells_for(recursion: Recursion, inputs: np.ndarray) -> Tensor:
    return torch.from_numpy(inputs.astype(np.int64)).to(device_of(recursion))


def answers_of(logits: Tensor) -> np.ndarray:
    return logits.argmax(-1).to(torch.uint8).cpu().numpy()


def state_size(recursion: Recursion) -> int:
    """Numbers in one puzzle's z_H."""
    return recursion.network.ends.tokens * recursion.config.hidden_size


def default_slots(recursion: Recursion) -> int:
    """The batch size that is fast on the recursion's device: a power of two."""
    on_cpu = device_of(recursion).type == "cpu"
    budget = _CPU_STATE_PER_THREAD * torch.get_num_threads() if on_cpu else _GPU_STATE
    fitting = max(1, min(_MAX_SLOTS, budget // state_size(recursion)))
    return 1 << (fitting.bit_length() - 1)


def variant(recursion: Recursion, **changes: object) -> Recursion:
    """The same weights under an `Execution` with some fields changed."""
    execution = replace(recursion.execution, **changes)  # type: ignore[arg-type]
    if execution == recursion.execution:
        return recursion
    return Recursion(recursion.network, execution, recursion.parameters)
