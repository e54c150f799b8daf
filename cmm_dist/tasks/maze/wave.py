"""A loss term for mazes that asks, after each segment, for what can be known by then.

It is not in the paper. In the neighbour mixer, information travels one cell for each block call, so
a maze is solved by a wave that leaves G, reaches S, and comes back along the path. That takes far
more block calls than a gradient can flow through. So each cell is labelled with its distance from
G, and is asked two things once the wave can have reached it: its first move towards G, and, on the
way back, whether it is on the path. Only the loss sees these labels.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from cmm_dist.config.shapes import calls_per_segment
from cmm_dist.errors import UserError
from cmm_dist.model.mixers.neighbours import GAIN
from cmm_dist.objective import terms
from cmm_dist.objective.segment import SupervisedSegment
from cmm_dist.plugins import register
from cmm_dist.tasks.maze import GOAL, START, WALL, Maze

NOT_REACHED, DOWN, LEFT, RIGHT, UP, STAY = MOVES = range(6)  # read off z_H's first channels
_FAR = 2**20


def _beside(padded: Tensor) -> tuple[Tensor, ...]:
    """Views of each cell's neighbours, in the order in which Maze-Hard's labels prefer them."""
    return padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:], padded[:, :-2, 1:-1]


def _distances(mazes: Tensor, limit: int) -> Tensor:
    """Return each cell's distance from G, or _FAR beyond `limit`, with a border of _FAR."""
    padded = F.pad(torch.where(mazes == GOAL, 0, _FAR), (1, 1, 1, 1), value=_FAR).int()
    own, (down, left, right, up) = padded[:, 1:-1, 1:-1], _beside(padded)
    cost = torch.where(mazes == WALL, _FAR, 1).int()
    for _ in range(limit):
        torch.minimum(own, down.minimum(left).minimum(right.minimum(up)) + cost, out=own)
    return padded


def known_after(mazes: Tensor, answers: Tensor, hops: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    """The part of each answer, and each cell's move, that is known after `hops` [B] <= `limit`.

    All others are int64 [B, side, side].
    """
    padded, hops = _distances(mazes, limit), hops.view(-1, 1, 1)
    distance = padded[:, 1:-1, 1:-1]
    moves = torch.full_like(mazes, STAY)
    for move, other in reversed(list(enumerate(_beside(padded), DOWN))):
        moves = torch.where(other < distance, move, moves)
    length = (distance * (mazes == START)).amax((1, 2), keepdim=True)
    answers = torch.where(2 * length - distance <= hops, answers, mazes)
    return answers, torch.where(distance <= hops, moves, NOT_REACHED)


@register("loss", "wave")
def wave(s: SupervisedSegment) -> Tensor:
    """For mazes, asks after each segment only for the part of the answer that can be known yet."""
    task, config = s.recursion.network.task, s.config
    if not isinstance(task, Maze):
        raise UserError(f"loss.terms.wave is for mazes, and the data is {task}; set it to 0")
    if config.model.hidden_size < len(MOVES):
        raise UserError(f"loss.terms.wave needs a model.hidden_size of at least {len(MOVES)}")
    hops = calls_per_segment(config.model) * config.model.layers
    limit = min(hops * config.act.max_segments, task.seq_len)
    mazes, labels = (tokens.view(-1, *task.shape) for tokens in (s.inputs, s.labels))
    answers, moves = known_after(mazes, labels, hops * s.segments, limit)
    loss = config.loss
    asked = ((s.logits, answers), (GAIN * s.z_h[..., : len(MOVES)].float(), moves))
    path, move = (terms.language_model(a, b.flatten(1), loss.lm, loss.lm_knee) for a, b in asked)
    return path + move
