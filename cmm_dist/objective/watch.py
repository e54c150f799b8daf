"""When the terms' gradients are taken apart, and the warning when the task no longer leads."""

from statistics import fmean

import numpy as np

from cmm_dist import plugins
from cmm_dist.config.schema import Config
from cmm_dist.log import log
from cmm_dist.objective.balance import ByTerm

_MEASURE_STREAM = 3  # keeps this use of the seed apart from exploration and noise
_FIXED_WEIGHTS_EVERY = 50  # steps; with nothing to balance, a look now and then will do
_LONG = 200  # steps


def measuring_period(config: Config) -> int:
    """The steps to one measurement."""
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
        random = np.random.default_rng((config.run.seed, _MEASURE_STREAM, period))
        chosen_step, segment = divmod(int(random.integers(every * segments)), segments)
    return segment + 1 if place == chosen_step else None


class AuxiliaryWatch:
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
                f"may be learned slowly or never. If accuracy stalls, start a new run with "
                f"{self._remedy(largest)}"
            )
        self._shares, self._since = [], step

    def _remedy(self, largest: str) -> str:
        if not self._balance.enabled:
            return f"a lower loss.terms.{largest}"
        capped = self._balance.rule == "capped"
        return "a lower loss.balance.cap" if capped else "loss.balance.rule=capped"
