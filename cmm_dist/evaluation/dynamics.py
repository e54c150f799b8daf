"""Does the state settle on a stable fixed point, and is the answer there right?

A puzzle is followed without noise, in the precision of its evaluation. The residuals and
derivatives at each state are computed in float32.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable
from itertools import islice
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

from cmm_dist.data.puzzles import Puzzles
from cmm_dist.evaluation.runtime import Unrolled, cells_for, default_slots, unroll, variant
from cmm_dist.evaluation.scores import Rows, mean_scores, score_answers, select
from cmm_dist.model.gradients import mean_diagonal, rademacher
from cmm_dist.model.recursion import Recursion, State
from cmm_dist.tasks import Task

RESTING = 0.02
"""A state rests if its residual is below this. States have unit RMS, and bf16 alone gives 0.01."""
_MEANS = ("residual", "equilibrium", "movement", "jacobian_diagonal", "singular_value")
_GROUP = 64  # cosines are taken between all puzzles of a group of at most this many
_PROBES = 2  # for each puzzle and segment
_LANCZOS_STEPS, _ARNOLDI_STEPS = 10, 30
FlatMap = Callable[[Tensor], Tensor]


def _unit(rows: Tensor) -> Tensor:
    return F.normalize(rows, eps=1e-30)


def _rms(z: Tensor) -> Tensor:
    return z.square().mean((1, 2)).sqrt()


def _random_direction(like: Tensor, generator: torch.Generator) -> Tensor:
    return _unit(torch.randn(like.shape, generator=generator).to(like))


def _dual(primal: Tensor, tangent: Tensor) -> Tensor:
    with warnings.catch_warnings():
        # On the first call torch 2.13 uses one of its own deprecated functions.
        warnings.filterwarnings("ignore", r"`torch\.jit\.script`")
        return forward_ad.make_dual(primal, tangent)


def _flattened(move: Callable[[State], State], state: State) -> tuple[FlatMap, Tensor]:
    """`move` as a map of vectors, and `state` as vectors [B, n]. Integer fields are held fixed."""
    floats = {name: z for name, z in state._asdict().items() if z.is_floating_point()}
    sizes = [z[0].numel() for z in floats.values()]

    def flat(of: State) -> Tensor:
        return torch.cat([getattr(of, name).reshape(len(state.z_h), -1) for name in floats], 1)

    def flat_move(vectors: Tensor) -> Tensor:
        pieces = zip(floats.items(), vectors.split(sizes, 1), strict=True)
        return flat(move(state._replace(**{name: p.reshape(z.shape) for (name, z), p in pieces})))

    return flat_move, flat(state).detach().requires_grad_()


def _orthogonalised(vectors: Tensor, basis: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Remove the parts along an orthonormal basis. Also returns their sizes, [B, len(basis)]."""
    sizes = vectors.new_zeros(len(vectors), len(basis))
    for index, earlier in [*enumerate(basis)] * 2:  # one pass leaves rounding errors that grow
        along = (vectors * earlier).sum(1)
        vectors = vectors - along[:, None] * earlier
        sizes[:, index] += along
    return vectors, sizes


def _where_finite(matrices: Tensor, measure: FlatMap) -> Tensor:
    """`measure` of each matrix, and NaN for those of a network that has diverged."""
    matrices = matrices.cpu().double()
    values = measure(matrices.nan_to_num(0, 0, 0))
    return values.where(matrices.sum((1, 2)).isfinite(), torch.nan).float()


def spectral_radius(
    recursion: Recursion, state: State, x: Tensor, generator: torch.Generator
) -> Tensor:
    """The largest size of an eigenvalue of one cycle's Jacobian at `state`, [B].

    Arnoldi's method projects the Jacobian's transpose, which has the same eigenvalues and needs
    only backward passes, on a Krylov space.
    """
    cycle, at = _flattened(lambda state: recursion.cycle(state, x), state)
    with torch.enable_grad():
        image = cycle(at)
    steps = min(_ARNOLDI_STEPS, at.shape[1])
    basis, projected = [_random_direction(at, generator)], at.new_zeros(len(at), steps + 1, steps)
    for step in range(steps):
        (pulled,) = torch.autograd.grad(image, at, basis[-1], retain_graph=True)
        rest, projected[:, : step + 1, step] = _orthogonalised(pulled, basis)
        # Once the Krylov space is exhausted, what is left is rounding and must not count.
        rest = rest * (rest.norm(dim=1) > 1e-5 * pulled.norm(dim=1))[:, None]
        projected[:, step + 1, step] = rest.norm(dim=1)
        basis.append(_unit(rest))
    return _where_finite(projected[:, :-1], lambda h: torch.linalg.eigvals(h).abs().amax(1))


def largest_singular_value(
    recursion: Recursion, state: State, x: Tensor, generator: torch.Generator
) -> Tensor:
    """The largest singular value of one segment's Jacobian J at `state`, [B].

    Lanczos' method builds an orthonormal basis U of a Krylov space of JJ', and the result is the
    norm of J'U. It approaches the true value from below.
    """
    segment, at = _flattened(lambda state: recursion.segment(state, x, full_gradient=True), state)
    with torch.enable_grad():
        image = segment(at)
    direction = _random_direction(at, generator)
    basis: list[Tensor] = []
    pulled: list[Tensor] = []
    # Fused attention kernels have no forward-mode derivative.
    with torch.no_grad(), forward_ad.dual_level(), sdpa_kernel(SDPBackend.MATH):
        for _ in range(_LANCZOS_STEPS):
            dual = _dual(at.detach(), _unit(direction))
            pushed = cast(Tensor, forward_ad.unpack_dual(segment(dual)).tangent)
            # Once the Krylov space is exhausted, the random part supplies a new direction.
            new = _unit(pushed) + 1e-4 * _random_direction(at, generator)
            basis.append(_unit(_orthogonalised(new, basis)[0]))
            (direction,) = torch.autograd.grad(image, at, basis[-1], retain_graph=True)
            pulled.append(direction)
    return _where_finite(
        torch.stack(pulled, 1), lambda u: torch.linalg.eigvalsh(u @ u.mT)[:, -1].clamp(min=0).sqrt()
    )


def _in_float32(recursion: Recursion) -> Recursion:
    return variant(recursion, dtype=torch.float32, compile=False, checkpoint=False)


def _widened(state: State) -> State:
    return state.map(lambda z: z.float() if z.is_floating_point() else z)


def jacobian_batch_size(recursion: Recursion) -> int:
    """Autograd keeps a whole segment's activations, so fewer puzzles go at once."""
    return max(1, default_slots(recursion) // 32)


def _of_jacobians(
    measure: Callable[..., Tensor], recursion: Recursion, cells: Tensor, state: State, x: Tensor
) -> Tensor:
    """`measure` at each of the states, [B]."""
    values, size = torch.empty(len(cells)), jacobian_batch_size(recursion)
    for rows in (slice(start, start + size) for start in range(0, len(cells), size)):
        given = recursion.seeing(cells[rows]), _widened(state.select(rows)), x[rows].float()
        values[rows] = measure(*given, torch.Generator().manual_seed(0))
    return values


def _singular_values(recursion: Recursion, cells: Tensor, states: list[State], x: Tensor) -> Tensor:
    """[B, segments], from the state after each segment. A single state would be too little work
    to hide the overhead of each operation, so the segments are put in one batch."""
    joined = states[0].map(lambda *tensors: torch.cat(tensors), *states[1:])
    cells, x = torch.cat([cells] * len(states)), torch.cat([x] * len(states))
    values = _of_jacobians(largest_singular_value, recursion, cells, joined, x)
    return values.view(len(states), len(values) // len(states)).T


def _answers(at: Unrolled, task: Task) -> np.ndarray:
    return at.logits.argmax(-1).cpu().numpy().astype(task.token_type)


def _squared_cosines(z_h: Tensor) -> tuple[Tensor, Tensor]:
    """Each puzzle's mean squared cosine with the others of its group, and how many those are."""
    groups = [F.normalize(group.flatten(1)) for group in z_h.split(_GROUP)]
    sums = torch.cat([(unit @ unit.T).fill_diagonal_(0).square().sum(1) for unit in groups]).cpu()
    others = torch.cat([torch.full((len(unit),), len(unit) - 1) for unit in groups])
    return sums / others.clamp(min=1), others


@torch.no_grad()
def follow(
    recursion: Recursion,
    puzzles: Puzzles,
    segments: int,
    count: int | None = None,
    singular_values: int = 0,
    with_radius: bool = False,
) -> Rows:
    """Run `puzzles` as one batch, and return a row for each of the first `count`.

    The whole batch is run, so that it is rounded as it was when it was scored. These columns
    have a value for every segment, [count, segments], besides those of `score_answers`:

    - `residual`: the RMS change of z_H in one more cycle;
    - `equilibrium`: the RMS of F_H(z_H + z_L) - z_H, which the paper's loss asks to be 0;
    - `movement`: the RMS change of z_H during the segment;
    - `jacobian_diagonal`: tr(dF_H/dz_H) / K, by Hutchinson's estimator;
    - `singular_value`: see `largest_singular_value`; NaN after the first `singular_values` puzzles;
    - `cosine_squared`: between its z_H and those of `others` other puzzles;
    - `right`: by the checker, or else by the label.

    `outcome` and, `with_radius`, `spectral_radius` are of the last state.
    """
    exact, generator = _in_float32(recursion), torch.Generator().manual_seed(0)
    cells, kept = cells_for(recursion, puzzles.inputs), slice(count)
    followed, seeing = puzzles[kept], exact.seeing(cells[kept])
    probed, probed_states = np.arange(len(followed))[:singular_values], []
    found = defaultdict(list)
    for at in islice(unroll(variant(recursion, compile=False), cells), segments):
        state, answers = _widened(at.state.select(kept)), _answers(at, puzzles.task)[kept]
        z_h, h = state.z_h, state.z_h + state.z_l
        probes = (torch.randn(z_h.shape, generator=generator) for _ in range(_PROBES))
        diagonals = [mean_diagonal(seeing.high, h, rademacher(each).to(h)) for each in probes]
        values = {
            "residual": _rms(seeing.cycle(state, at.x[kept].float()).z_h - z_h),
            "equilibrium": _rms(seeing.high(h) - z_h),
            "movement": _rms(z_h - at.before.z_h[kept]),
            "jacobian_diagonal": torch.stack(diagonals).mean(0),
        }
        probed_states.append(state.select(probed))
        values["cosine_squared"], values["others"] = _squared_cosines(z_h)
        columns = {name: tensor.cpu().numpy() for name, tensor in values.items()}
        columns |= score_answers(followed, answers) | {"right": followed.right(answers)}
        for name, column in columns.items():
            found[name].append(column)
    rows = {name: np.stack(columns, 1) for name, columns in found.items()}
    rows["probed"] = np.arange(len(followed)) < singular_values
    rows["singular_value"] = np.full_like(rows["residual"], np.nan)
    rows["singular_value"][probed] = _singular_values(
        exact, cells[probed], probed_states, at.x[probed]
    )
    if with_radius:
        radii = _of_jacobians(spectral_radius, exact, cells[kept], state, at.x[kept])
        rows["spectral_radius"] = radii.numpy()
    verdicts = np.where(rows["right"][:, -1], "right", "wrong")
    return rows | {
        "outcome": verdicts + np.where(rows["residual"][:, -1] < RESTING, "-resting", "-moving")
    }


def separation(values: np.ndarray, right: np.ndarray) -> float:
    """The share of pairs of a right and a wrong answer in which the right one has the lower value.

    Ties count as half, so this is the area under the ROC curve. Both kinds of answer must occur.
    """
    of_right, of_wrong = np.sort(values[right]), values[~right]
    lower = sum(of_right.searchsorted(of_wrong, side).sum() for side in ("left", "right")) / 2
    return float(lower / (len(of_right) * len(of_wrong)))


def means_by_segment(rows: Rows, task: Task) -> list[dict[str, float]]:
    """From the rows of `follow`, the scores and the means over puzzles after each segment.

    `lost_later` is the share of the puzzles that are right now and wrong at some later segment.
    """
    right, by_segment = rows["right"], {name: v for name, v in rows.items() if v.ndim == 2}
    means = []
    for index in range(right.shape[1]):
        now = select(by_segment, np.s_[:, index])
        row = {"segment": index + 1} | mean_scores(now, task)
        now["singular_value"] = now["singular_value"][rows["probed"]]
        row |= {name: float(now[name].mean()) for name in _MEANS if len(now[name])}
        if now["others"].any():
            row["cosine_squared"] = float(np.average(now["cosine_squared"], weights=now["others"]))
        if now["right"].any() and not now["right"].all():
            row["separation"] = separation(now["residual"], now["right"])
        lost = now["right"] & ~right[:, index:].all(1)
        means.append(row | {"lost_later": float(lost.sum() / max(now["right"].sum(), 1))})
    return means


def at_the_end(rows: Rows) -> Rows:
    """From the rows of `follow`, each puzzle's last `residual`, `spectral_radius` and `outcome`."""
    last = {name: rows[name] for name in ("spectral_radius", "outcome") if name in rows}
    return {"residual": rows["residual"][:, -1]} | last


def count_outcomes(rows: Rows) -> list[dict[str, Any]]:
    """How many puzzles end in each outcome, with their median residual and spectral radius."""
    numbers = at_the_end(rows)
    outcomes, counted = numbers.pop("outcome"), []
    for outcome in np.unique(outcomes).tolist():
        own = outcomes == outcome
        medians = {name: float(np.median(values[own])) for name, values in numbers.items()}
        counted.append(
            {"outcome": outcome, "puzzles": int(own.sum()), "share": own.mean()} | medians
        )
    return counted


def singular_values_when_solved(
    recursion: Recursion, puzzles: Puzzles, segments: int
) -> list[float]:
    """`largest_singular_value` after `segments`, of each puzzle whose answer is then right."""
    exact, values = _in_float32(recursion), []
    for start in range(0, len(puzzles), slots := default_slots(recursion)):
        batch = puzzles[start : start + slots]
        cells = cells_for(recursion, batch.inputs)
        last = next(islice(unroll(variant(recursion, compile=False), cells), segments - 1, None))
        solved = torch.from_numpy(np.flatnonzero(batch.right(_answers(last, batch.task))))
        given = cells[solved], last.state.select(solved), last.x[solved]
        values += _of_jacobians(largest_singular_value, exact, *given).tolist()
    return values
