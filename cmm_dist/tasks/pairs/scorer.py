"""The paper has no protocol for pairs, so a model is scored at the segments that it recommends."""

from cmm_dist.evaluation.scorer import Scorer


class PairScorer(Scorer):
    follows_advice = True
