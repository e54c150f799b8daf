"""A recursion of your own: z_H moves with momentum. It trains on the task of life.py.

Run it with `python momentum.py`, or name it in a config: `plugins: [momentum.py]`.
"""

import torch
from life import life_shards

import cmm_dist


@cmm_dist.register("recursion", "momentum")
class Momentum(cmm_dist.UpdateRule):
    """The heavy-ball method: each cycle adds `beta` times the previous move of z_H to its own."""

    def __init__(self, beta=0.3):  # model.recursion_options.beta
        super().__init__()
        self.beta = beta

    def start(self, x):
        """The velocity becomes a field of the state, so it is reset and checkpointed with it."""
        return {"velocity": torch.zeros_like(x)}

    def cycle(self, f, state, x):
        proposed = super().cycle(f, state, x)
        velocity = self.beta * state.velocity + (proposed.z_h - state.z_h)
        return proposed._replace(z_h=state.z_h + velocity, velocity=velocity)


if __name__ == "__main__":
    shards = life_shards()
    settings = {"data.path": shards, "run.dir": "runs/momentum", "model.recursion": "momentum"}
    run = cmm_dist.train("demo", settings, ranks=2)

    print(f"exact on new boards: {cmm_dist.evaluate(run, shards)['exact']:.1%}")
