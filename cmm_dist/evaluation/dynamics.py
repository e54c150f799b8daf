"""Does the state settle on a stable fixed point? Measured in float32, without noise."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import islice
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.evaluation.runtime import answers_of, cells_for, default_slots, variant
from cmm_dist.evaluation.scores import Tally
from cmm_dist.evaluation.unroll import Unrolled, unroll
from cmm_dist.model.jacobian import mean_diagonal, rademacher
from cmm_dist.model.recursion import Recursion, State

_GROUP = 64  # cosines are taken between all puzzles of a group of this many
_PROBES = 2  # for each puzzle and segment
_KRYLOV_STEPS = 10


def _unit(rows: Tensor) -> Tensor:
    return F.normalize(rows, eps=1e-30)


def _dual(primal: Tensor, tangent: Tensor) -> Tensor:
    with warnings.catch_warnings():
        # The first call makes torch use its own deprecated function, which no user can mend.
        warnings.filterwarnings("ignore", r"`torch\.jit\.script`")
        return forward_ad.make_dual(primal, tangent)


def largest_singular_value(
    recursion: Recursion, state: State, x: Tensor, generator: torch.Generator
) -> Tensor:
    """Of the Jacobian J of one segment, (z_H, z_L) to (z_H, z_L), at `state`: [B].

    Lanczos' method builds an orthonormal basis U of a Krylov space of JJ', and the result is the
    norm of J'U. It approaches the true value from below.
    """

    def step(flat: Tensor) -> Tensor:
        z_h, z_l = flat.view(len(x), 2, *state.z_h.shape[1:]).unbind(1)
        moved = recursion.segment(State(z_h, z_l), x, full_gradient=True)
        return torch.stack(list(moved), 1).flatten(1)

    at = torch.stack(list(state), 1).flatten(1).detach().requires_grad_()
    with torch.enable_grad():
        image = step(at)

    def random_direction() -> Tensor:
        return _unit(torch.randn(at.shape, generator=generator).to(at))

    direction = random_direction()
    basis: list[Tensor] = []
    pulled: list[Tensor] = []
    # Fused attention kernels have no forward-mode derivative.
    with torch.no_grad(), forward_ad.dual_level(), sdpa_kernel(SDPBackend.MATH):
        for _ in range(_KRYLOV_STEPS):
            dual = _dual(at.detach(), _unit(direction))
            pushed = cast(Tensor, forward_ad.unpack_dual(step(dual)).tangent)
            # Once the Krylov space is exhausted, the random part supplies a new direction.
            u = _unit(pushed) + 1e-4 * random_direction()
            for earlier in basis * 2:  # one pass leaves rounding errors that would be amplified
                u = u - (u * earlier).sum(1, keepdim=True) * earlier
            basis.append(_unit(u))
            (direction,) = torch.autograd.grad(image, at, basis[-1], retain_graph=True)
            pulled.append(direction)
    rows = torch.stack(pulled, 1).cpu().double()
    gram = rows @ rows.mT
    norms = torch.linalg.eigvalsh(gram.nan_to_num(0, 0, 0))[:, -1].clamp(min=0).sqrt()
    return norms.where(gram.sum((1, 2)).isfinite(), torch.nan).float()


def _rms(z: Tensor) -> Tensor:
    return z.square().mean((1, 2)).sqrt()


def _squared_cosines(z: Tensor) -> Tensor:
    """One value for each pair of puzzles."""
    unit = F.normalize(z.flatten(1))
    rows, columns = torch.triu_indices(len(z), len(z), 1)
    return (unit @ unit.T)[rows, columns].square()


def _follow(
    recursion: Recursion, inputs: np.ndarray, probed: int, generator: torch.Generator
) -> Iterator[tuple[np.ndarray, dict[str, Tensor]]]:
    """After each segment, one group's answers, and each quantity's values."""
    slots = default_slots(recursion)
    batches = cells_for(recursion, inputs).split(slots)
    for segments in zip(*(unroll(recursion, cells) for cells in batches), strict=True):
        found = defaultdict(list)
        for index, (x, before, (z_h, z_l), _, _) in enumerate(segments):
            high = recursion.seeing(batches[index]).high
            found["residual"].append(_rms(high(z_h + z_l) - z_h))
            found["movement"].append(_rms(z_h - before.z_h))
            for _ in range(_PROBES):
                probe = rademacher(torch.randn(z_h.shape, generator=generator)).to(z_h)
                found["jacobian_diagonal"].append(mean_diagonal(high, z_h + z_l, probe))
            if (wanted := min(len(x), probed - index * slots)) > 0:
                values = _singular_values(
                    recursion, batches[index], segments[index], torch.arange(wanted), generator
                )
                found["singular_value"].append(values)
        found["cosine_squared"].append(_squared_cosines(torch.cat([s.state.z_h for s in segments])))
        answers = np.concatenate([answers_of(segment.logits) for segment in segments])
        yield answers, {name: torch.cat(parts) for name, parts in found.items()}


def _singular_values(
    recursion: Recursion, cells: Tensor, segment: Unrolled, rows: Tensor, generator: torch.Generator
) -> Tensor:
    (z_h, z_l), x = segment.state, segment.x
    # The graph of a whole segment is large, so fewer puzzles go at once.
    chunks = rows.split(max(1, default_slots(recursion) // 32))
    return torch.cat(
        [
            largest_singular_value(
                recursion.seeing(cells[c]), State(z_h[c], z_l[c]), x[c], generator
            )
            for c in chunks
        ]
    )


def singular_values_when_solved(
    recursion: Recursion, puzzles: Puzzles, segments: int
) -> list[float]:
    """`largest_singular_value` after `segments`, of each puzzle whose answer is then right."""
    recursion = variant(recursion, dtype=torch.float32, compile=False, checkpoint=False)
    generator, values = torch.Generator().manual_seed(0), []
    for start in range(0, len(puzzles), slots := default_slots(recursion)):
        batch = puzzles[start : start + slots]
        cells = cells_for(recursion, batch.inputs)
        last = next(islice(unroll(recursion, cells), segments - 1, None))
        solved = np.flatnonzero(batch.right(answers_of(last.logits)))
        if len(solved):
            values += _singular_values(
                recursion, cells, last, torch.tensor(solved), generator
            ).tolist()
    return values


@torch.no_grad()
def measure_dynamics(
    recursion: Recursion,
    puzzles: Puzzles,
    segments: int,
    *,
    probed: int = 4,
    on_progress: Callable[[float], None] = lambda share: None,
) -> list[dict[str, float]]:
    """One row a segment: `segment`, the accuracies of `Tally.metrics`, and means over puzzles of

    - `residual`: the RMS of F_H(z_H + z_L) - z_H;
    - `movement`: the RMS of the change of z_H over the segment;
    - `jacobian_diagonal`: tr(dF_H/dz_H) / K, by Hutchinson's estimator;
    - `singular_value`: see `largest_singular_value`; of the first `probed` puzzles alone, since
      one costs about 40 segments. Left out when `probed` is 0;
    - `cosine_squared`: between the z_H of two puzzles. Left out when there is one puzzle;
    - `lost_later`: of the puzzles solved now, the share that a later segment has wrong.
    """
    recursion = variant(recursion, dtype=torch.float32, compile=False, checkpoint=False)
    generator = torch.Generator().manual_seed(0)
    task, count = puzzles.task, len(puzzles.inputs)
    answers = np.empty((segments, count, task.seq_len), task.token_type)
    values: list[dict[str, list[float]]] = [defaultdict(list) for _ in range(segments)]
    for start in range(0, count, _GROUP):
        inputs = puzzles.inputs[start : start + _GROUP]
        followed = _follow(recursion, inputs, probed - start, generator)
        for segment in range(segments):
            answers[segment, start : start + _GROUP], found = next(followed)
            for name, tensor in found.items():
                values[segment][name] += tensor.tolist()
            on_progress((start + len(inputs) * (segment + 1) / segments) / count)
    solved = np.stack([puzzles.right(given) for given in answers])
    rows = []
    for segment, now in enumerate(solved):
        lost = now & ~solved[segment:].all(0)
        rows.append(
            {"segment": segment + 1}
            | Tally.of(puzzles, answers[segment]).metrics(task)
            | {name: float(np.mean(found)) for name, found in values[segment].items() if found}
            | {"lost_later": float(lost.sum() / max(now.sum(), 1))}
        )
    return rows
