from collections import Counter

import pytest

from cmm_dist.config.loader import config_from
from cmm_dist.objective.balance import AuxiliaryWatch, measured_segment
from cmm_dist.utils.log import log

BALANCED = {"loss.balance.enabled": True, "train.segments_per_step": 4}


def measured(settings, steps):
    config = config_from(settings)
    found = {step: measured_segment(config, step) for step in range(1, steps + 1)}
    return {step: segment for step, segment in found.items() if segment}


def test_by_default_the_last_segment_of_every_step_is_measured():
    assert measured(BALANCED, 3) == {1: 4, 2: 4, 3: 4}


def test_a_random_segment_is_measured_once_a_period_and_none_is_favoured():
    found = measured(BALANCED | {"loss.balance.every": 2, "loss.balance.segment": "random"}, 1600)

    assert [(step - 1) // 2 for step in found] == list(range(800))
    places = Counter((step % 2, segment) for step, segment in found.items())
    assert len(places) == 8 and all(70 < count < 130 for count in places.values())


def test_fixed_auxiliary_weights_are_watched_and_a_run_without_any_pays_nothing():
    assert len(measured({"loss.terms.equil_z": 0.004}, 500)) == 10
    assert measured({}, 500) == {}


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({}, "a lower loss.terms.rep_z"),
        ({"loss.balance.enabled": True, "loss.balance.rule": "equal"}, "loss.balance.rule=capped"),
        ({"loss.balance.enabled": True, "loss.balance.rule": "capped"}, "loss.balance.cap"),
    ],
)
def test_the_log_warns_once_when_auxiliary_terms_lead_for_long(monkeypatch, settings, remedy):
    warnings = []
    monkeypatch.setattr(log, "warning", warnings.append)
    watch, weights = AuxiliaryWatch(config_from(settings), 0), {"lm": 1, "equil_z": 1, "rep_z": 4}

    def steps(first, last, lm):
        for step in range(first, last + 1):
            watch.note(step, weights, {"lm": lm, "equil_z": 2.0, "rep_z": 1.0})

    steps(1, 50, lm=0.0)  # not for long
    steps(51, 400, lm=18.0)
    assert warnings == []
    steps(401, 1000, lm=2.0)
    assert len(warnings) == 1
    assert "75% of the gradient in steps 401 to 600" in warnings[0] and remedy in warnings[0]
