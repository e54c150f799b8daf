import pytest

from cmm_dist.config.schema import LossConfig
from cmm_dist.objective.balance import Balance


def balance(weights=None, **settings):
    weights = weights or {"lm": 1, "bce": 0.5}
    return Balance(LossConfig(terms=weights, balance={"enabled": True, "rule": "equal"} | settings))


def test_two_updates_match_the_papers_equations_worked_by_hand():
    subject = balance()

    # G = (2, 0.5), mean 1.25, r = 1. Proposed (0.625, 1.25), renormalised (2/3, 4/3).
    subject.update({"lm": 2.0, "bce": 0.4}, {"lm": 2.0, "bce": 1.0})
    assert subject.weights == pytest.approx({"lm": 0.9 + 0.2 / 3, "bce": 0.45 + 0.4 / 3})

    # L / L(0) = (1/4, 1), so r = (0.4, 1.6) and sqrt(r) stands as 1 : 2. With equal norms the
    # proposed weights stand the same, which is (2/3, 4/3) again.
    subject.update({"lm": 0.5, "bce": 0.4}, {"lm": 1.0, "bce": 1.0})
    assert subject.weights == pytest.approx({"lm": 0.87 + 0.2 / 3, "bce": 0.525 + 0.4 / 3})


def test_a_weight_changes_at_most_tenfold_before_renormalising():
    subject = balance(rho=0)

    # G = (1, 5e-7): lm is halved to 0.5, and bce is clamped at 10 x 0.5.
    subject.update({"lm": 1.0, "bce": 1.0}, {"lm": 1.0, "bce": 1e-6})

    assert subject.weights == pytest.approx({"lm": 1 / 5.5, "bce": 10 / 5.5}, rel=1e-5)


def test_a_term_with_no_gradient_keeps_its_weight_and_counts_for_nothing():
    subject = balance({"lm": 1, "bce": 0.5, "rep_x": 4}, rho=0)

    subject.update({"lm": 2.0, "bce": 0.4, "rep_x": 0.1}, {"lm": 2.0, "bce": 1.0, "rep_x": 0.0})

    assert subject.weights == pytest.approx({"lm": 2 / 3, "bce": 4 / 3, "rep_x": 4})


def test_a_loss_of_zero_never_becomes_a_reference():
    subject = balance()

    subject.update({"lm": 2.0, "bce": 0.0}, {"lm": 2.0, "bce": 1.0})
    subject.update({"lm": 2.0, "bce": 0.3}, {"lm": 2.0, "bce": 1.0})

    assert subject.references == {"lm": 2.0, "bce": 0.3}


def test_priority_multiplies_the_balanced_weight_for_good():
    subject = balance(rho=0, priority={"lm": 10})

    for _ in range(3):
        subject.update({"lm": 1.0, "bce": 1.0}, {"lm": 1.0, "bce": 1.0})

    assert subject.weights == pytest.approx({"lm": 10, "bce": 1})


def test_references_move_towards_the_losses_at_each_reset():
    subject = balance(reset_every=3, reset_rate=0.25)

    for loss in (4.0, 3.0, 2.0, 1.0):
        subject.update({"lm": loss, "bce": 1.0}, {"lm": 1.0, "bce": 1.0})

    assert subject.references["lm"] == 3.5


def test_the_literal_rule_gives_a_term_with_no_gradient_nearly_all_the_weight():
    subject = balance({"lm": 1, "bce": 1, "rep_x": 1}, rule="literal", rho=0)

    # G = (2, 1, 0) has a mean of 1. The factors are 1/2, 1 and the clamp's 10, and N is 3.
    subject.update({"lm": 1.0, "bce": 1.0, "rep_x": 1.0}, {"lm": 2.0, "bce": 1.0, "rep_x": 0.0})

    assert subject.weights == pytest.approx({"lm": 3 / 23, "bce": 6 / 23, "rep_x": 60 / 23})


def test_the_cap_holds_each_gradient_to_a_share_of_lms_and_lets_it_back_up():
    subject = balance({"lm": 1, "bce": 0.5, "equil_z": 1}, rule="capped", cap=0.1, rho=0)
    losses = {"lm": 1.0, "bce": 1.0, "equil_z": 1.0}

    subject.update(losses, {"lm": 2.0, "bce": 2.0, "equil_z": 0.8})
    assert subject.weights == pytest.approx({"lm": 1, "bce": 0.1, "equil_z": 0.25})

    # The terms are now met, and the paper's rule would raise their weights for ever.
    for _ in range(5):
        subject.update(losses, {"lm": 2.0, "bce": 1e-6, "equil_z": 1e-6})
    assert subject.weights == pytest.approx({"lm": 1, "bce": 0.5, "equil_z": 1})


@pytest.mark.parametrize(("loss", "factor"), [(0.18, 0.6), (50.0, 1.0)])
def test_under_the_cap_a_term_ahead_of_lm_gets_less_and_one_behind_no_more(loss, factor):
    subject = balance({"lm": 1, "bce": 0, "equil_z": 1}, rule="capped", cap=0.1, rho=0)
    norms = {"lm": 2.0, "equil_z": 0.8}

    subject.update({"lm": 1.0, "equil_z": 1.0}, norms)
    subject.update({"lm": 0.5, "equil_z": loss}, norms)  # the root of 0.18 / 0.5 is 0.6

    assert subject.weights["equil_z"] == pytest.approx(0.25 * factor)
