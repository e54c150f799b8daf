"""AlgGradNorm: the weights of the loss terms, adapted so that their gradients are alike in size.

Plain Python floats: from the same inputs, every rank computes the same bits.
"""

from collections.abc import Mapping
from statistics import fmean
from typing import Any

from cmm_dist.settings.schema import LossConfig, Term

_EPSILON = 1e-12
_CLAMP = (0.1, 10.0)


class Balance:
    def __init__(self, config: LossConfig) -> None:
        self.config = config.balance
        self.lambdas: dict[Term, float] = config.active
        self.references: dict[Term, float] = {}  # L_n(0)
        self.updates = 0

    @property
    def weights(self) -> dict[Term, float]:
        """What multiplies each term in the total loss."""
        if not self.config.enabled:
            return self.lambdas
        priority = self.config.priority
        return {term: value * getattr(priority, term) for term, value in self.lambdas.items()}

    def update(self, losses: Mapping[Term, float], norms: Mapping[Term, float]) -> None:
        """`norms` are |grad_w L_n| of the unweighted terms, over the whole batch.

        A term with no gradient at w sits the update out; it would otherwise take all the weight.
        """
        config = self.config
        terms = [term for term in self.lambdas if norms[term] > 0 and losses[term] > 0]
        self.updates += 1
        if not terms:
            return
        progress = {n: losses[n] / self.references.setdefault(n, losses[n]) for n in terms}
        sizes = {n: self.lambdas[n] * norms[n] for n in terms}  # G_n
        proposed = {}
        for n in terms:
            rate = progress[n] / fmean(progress.values())  # r_n
            target = fmean(sizes.values()) * rate**config.alpha
            factor = min(max(target / (sizes[n] + _EPSILON), _CLAMP[0]), _CLAMP[1])
            proposed[n] = self.lambdas[n] * factor
        for n in terms:
            renormalised = proposed[n] / fmean(proposed.values())
            self.lambdas[n] = config.rho * self.lambdas[n] + (1 - config.rho) * renormalised
            if config.reset_every and self.updates % config.reset_every == 0:
                self.references[n] += config.reset_rate * (losses[n] - self.references[n])

    def state_dict(self) -> dict[str, Any]:
        return {"lambdas": self.lambdas, "references": self.references, "updates": self.updates}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.lambdas = {term: state["lambdas"][term] for term in self.lambdas}
        self.references, self.updates = dict(state["references"]), state["updates"]
