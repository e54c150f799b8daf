"""Score a model on labelled puzzles."""

import numpy as np
import torch

from cmm_dist.inference.runtime import answers_of, cells_for, default_slots
from cmm_dist.model.recursion import Recursion


@torch.no_grad()
def predict(
    recursion: Recursion, inputs: np.ndarray, segments: int, batch_size: int | None = None
) -> np.ndarray:
    """The answers after exactly `segments` segments without noise: [n, cells] to uint8."""
    slots = batch_size or default_slots(recursion)
    answers = np.empty(inputs.shape, np.uint8)
    for start in range(0, len(inputs), slots):
        batch = inputs[start : start + slots]
        count = len(batch)
        if recursion.execution.compile:  # another shape would be another compilation
            batch = np.resize(batch, (slots, batch.shape[1]))
        x = recursion.embed(cells_for(recursion, batch))
        state = recursion.initial(x)
        for _ in range(segments):
            state = recursion.segment(state, x)
        answers[start : start + count] = answers_of(recursion.read(state.z_h)[0])[:count]
    return answers
