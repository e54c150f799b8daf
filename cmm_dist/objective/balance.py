"""AlgGradNorm: adapts the weights of the loss terms to the sizes of their gradients.

Now and then one segment is measured: each term's gradient is computed separately, at the last
shared layer w. The update works on Python floats, so all ranks get the same bits.
"""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cmm_dist import plugins
from cmm_dist.config.schema import Config, LossConfig, Term
from cmm_dist.model.noise import Stream
from cmm_dist.utils.log import log

ByTerm = Mapping[Term, float]
_EPSILON = 1e-12
_CLAMP = (0.1, 10.0)
_FIXED_WEIGHTS_EVERY = 50  # steps between measurements that only serve `AuxiliaryWatch`
_LONG = 200  # steps over which `AuxiliaryWatch` averages


class Balance:
    def __init__(self, config: LossConfig) -> None:
        self.config, self._ceilings = config.balance, config.active
        self.lambdas: dict[Term, float] = config.active
        self.references: dict[Term, float] = {}  # L_n(0)
        self._task_terms, self.updates = config.with_role("task"), 0

    @property
    def weights(self) -> dict[Term, float]:
        """What multiplies each term in the total loss."""
        if not self.config.enabled:
            return self.lambdas
        priority = self.config.priority
        return {term: value * getattr(priority, term, 1.0) for term, value in self.lambdas.items()}

    def update(self, losses: ByTerm, norms: ByTerm) -> None:
        """`norms` are |grad_w L_n| of the unweighted terms, over the whole batch.

        A term with no gradient at w sits the update out. Under the rule `literal` it does not,
        and takes nearly all the weight.
        """
        config = self.config
        terms = [term for term in self.lambdas if norms[term] > 0 and losses[term] > 0]
        if config.rule == "literal":
            terms, losses = list(self.lambdas), {n: max(losses[n], _EPSILON) for n in losses}
        self.updates += 1
        if not terms:
            return
        progress = {n: losses[n] / self.references.setdefault(n, losses[n]) for n in terms}
        sizes = {n: self.lambdas[n] * norms[n] for n in terms}  # G_n
        propose = self._below_lm if config.rule == "capped" else self._equal
        for n, proposed in propose(sizes, progress).items():
            self.lambdas[n] = config.rho * self.lambdas[n] + (1 - config.rho) * proposed
        if config.reset_every and self.updates % config.reset_every == 0:
            for n in terms:
                self.references[n] += config.reset_rate * (losses[n] - self.references[n])

    def _equal(self, sizes: ByTerm, progress: ByTerm) -> ByTerm:
        """The paper's rule: G_n aims at mean(G) r_n^alpha, and the weights have a mean of 1."""
        size, pace = fmean(sizes.values()), fmean(progress.values())
        proposed = {n: self._towards(size, progress[n] / pace, n, sizes) for n in sizes}
        return {n: value / fmean(proposed.values()) for n, value in proposed.items()}

    def _below_lm(self, sizes: ByTerm, progress: ByTerm) -> ByTerm:
        """G_n aims at cap G_LM (r_n / r_LM)^alpha, and no weight ever passes its start.

        LM stands for all terms whose role is `task`.
        """
        if not (leading := [n for n in self._task_terms if n in sizes]):
            return {}
        size, proposed = self.config.cap * sum(sizes[n] for n in leading), {}
        for n in sizes.keys() - leading:
            # BCE starts near 0 and then rises a hundredfold, which must not lift its cap.
            rate = min(1.0, progress[n] / fmean(progress[m] for m in leading))
            proposed[n] = min(self._towards(size, rate, n, sizes), self._ceilings[n])
        return proposed

    def _towards(self, size: float, rate: float, term: Term, sizes: ByTerm) -> float:
        factor = size * rate**self.config.alpha / (sizes[term] + _EPSILON)
        return self.lambdas[term] * min(max(factor, _CLAMP[0]), _CLAMP[1])

    def state_dict(self) -> dict[str, Any]:
        return {"lambdas": self.lambdas, "references": self.references, "updates": self.updates}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.lambdas = {term: state["lambdas"][term] for term in self.lambdas}
        self.references, self.updates = dict(state["references"]), state["updates"]


def measuring_period(config: Config) -> int:
    """The number of steps in which one segment is measured."""
    return config.loss.balance.every if config.loss.balance.enabled else _FIXED_WEIGHTS_EVERY


def measured_segment(config: Config, step: int) -> int | None:
    """Which segment of the step numbered `step` is measured, if any. Both count from 1."""
    balance, segments = config.loss.balance, config.train.segments_per_step
    if not config.loss.measured:
        return None
    every = measuring_period(config)
    period, place = divmod(step - 1, every)
    chosen_step, segment = every - 1, segments - 1
    if balance.segment == "random" or not balance.enabled:
        random = np.random.default_rng((config.run.seed, Stream.MEASUREMENT, period))
        chosen_step, segment = divmod(int(random.integers(every * segments)), segments)
    return segment + 1 if place == chosen_step else None


def differentiate_apart(
    weighted: Mapping[Term, Tensor], weights: Mapping[str, Tensor], layer: str
) -> tuple[Tensor, Tensor]:
    """The gradients at `layer`, [terms, its size], and a loss that stands in for the terms' sum.

    The stand-in has the sum's gradient at every weight, so the network is not walked once more.
    A term's row is NaN if its gradient is not finite at any weight.
    """
    inputs, at = list(weights.values()), list(weights).index(layer)
    totals, rows = [torch.zeros_like(weight) for weight in inputs], []
    for loss in weighted.values():
        gradients = torch.autograd.grad(loss, inputs, retain_graph=True, materialize_grads=True)
        spoiled = torch.stack([(0 * gradient).sum() for gradient in gradients]).sum()
        rows.append(gradients[at].flatten() + spoiled)
        for total, gradient in zip(totals, gradients, strict=True):
            total += gradient
        del gradients
    products = [(weight * total).sum() for weight, total in zip(inputs, totals, strict=True)]
    return torch.stack(rows), torch.stack(products).sum()


class AuxiliaryWatch:
    """Warns once if the auxiliary terms carry most of the gradient for a long time."""

    def __init__(self, config: Config, step: int) -> None:
        self._balance, self._since = config.loss.balance, step
        self._shares: list[ByTerm] = []
        self._warned = False

    def note(self, step: int, loss_weights: ByTerm, norms: ByTerm) -> None:
        """Take one measurement. `norms` are those of the unweighted terms."""
        sizes = {term: loss_weights[term] * norm for term, norm in norms.items()}
        total = sum(sizes.values()) or 1.0
        auxiliary = (n for n in sizes if plugins.traits("loss", n).role == "auxiliary")
        self._shares.append({n: sizes[n] / total for n in auxiliary})
        if step - self._since < _LONG:
            return
        means = {term: fmean(shares[term] for shares in self._shares) for term in self._shares[0]}
        if sum(means.values()) > 0.5 and not self._warned:
            self._warned, largest = True, max(means, key=means.__getitem__)
            log.warning(
                f"the auxiliary terms carried {sum(means.values()):.0%} of the gradient in steps "
                f"{self._since + 1:,} to {step:,}, {largest} the most, so the puzzles themselves "
                "may be learned slowly or never. If accuracy stalls, start a new run with "
                f"{self._remedy(largest)}"
            )
        self._shares, self._since = [], step

    def _remedy(self, largest: str) -> str:
        if not self._balance.enabled:
            return f"a lower loss.terms.{largest}"
        capped = self._balance.rule == "capped"
        return "a lower loss.balance.cap" if capped else "loss.balance.rule=capped"
