"""A task of your own: one step of Conway's Game of Life. On 4x4 boards it reaches 90%.

Run it with `python life.py`, or give it to any command:

    cmm shards --plugin life.py --task life --generate --size 4 --out data/life
"""

import numpy as np

import cmm_dist
from cmm_dist.tasks import Task

DEAD, ALIVE = 1, 2  # the tokens of the symbols below; 0 is padding


class Life(Task):
    name = "life"
    symbols = ".#"

    # That is a whole task. Each method below turns on one more feature.

    def generate(self, count, rng):  # cmm shards --generate
        boards = rng.choice([DEAD, ALIVE], (count, self.seq_len))
        return boards, self.step(boards)

    def check(self, questions, answers):  # "solved" in cmm solve, and restarts
        return (answers == self.step(questions)).all(1)

    def step(self, boards):
        alive = boards.reshape(-1, *self.shape) == ALIVE
        framed = np.pad(alive, ((0, 0), (1, 1), (1, 1)))
        around = np.lib.stride_tricks.sliding_window_view(framed, (3, 3), (1, 2)).sum((3, 4))
        return np.where((around == 3) | alive & (around == 4), ALIVE, DEAD).reshape(boards.shape)


def life_shards():
    sizes = {"size": 4, "count": 8000, "test_count": 200}
    return cmm_dist.build_shards("data/life", task="life", generate=True, **sizes)


if __name__ == "__main__":
    shards = life_shards()
    run = cmm_dist.train("demo", {"data.path": shards, "run.dir": "runs/life"}, ranks=2)

    print(f"exact on new boards: {cmm_dist.evaluate(run, shards)['exact']:.1%}")
    print(run.model.solve(["....###........."])[0])
