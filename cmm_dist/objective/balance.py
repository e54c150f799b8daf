"""AlgGradNorm: the weights of the loss terms, adapted to the sizes of their gradients.

Plain Python floats: from the same inputs, every rank computes the same bits.
"""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

from cmm_dist.config.schema import LossConfig, Term

ByTerm = Mapping[Term, float]
_EPSILON = 1e-12
_CLAMP = (0.1, 10.0)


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
