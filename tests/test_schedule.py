import pytest

from cmm_dist.config.loader import load_config
from cmm_dist.config.schedule import Schedule


def schedule(preset, *overrides):
    return Schedule(load_config(preset, overrides), base_puzzles=1000)


def test_an_epoch_is_one_fetched_variant_of_each_puzzle():
    # B=250 and N_accum=16: 64 segments fetch 1,000 puzzles, and are one step.
    assert schedule("sudoku_512").epoch(64) == 1
    assert schedule("sudoku_512").total_steps == 50_000
    assert schedule("trm_sudoku").total_steps == 65_105


def test_the_rate_warms_up_and_then_holds():
    rates = [schedule("sudoku_512").learning_rate(step) for step in (1, 1000, 2000, 40_000)]

    assert rates == pytest.approx([1e-7, 1e-4, 2e-4, 2e-4])


def test_the_exponential_schedule_is_that_of_the_papers_best_node_run():
    # Two steps an epoch.
    rates = [schedule("sudoku_512_node").learning_rate(s) for s in (30_001, 60_001, 60_002, 99_000)]

    assert rates == pytest.approx([1e-4 / 2**0.5, 5e-5, 3e-5, 3e-5])


def test_the_cosine_schedule_falls_to_its_final_ratio_at_the_last_step():
    cosine = schedule("trm_sudoku", "optim.schedule=cosine", "train.max_steps=4000")

    rates = [cosine.learning_rate(step) for step in (2000, 3000, 4000)]
    assert rates == pytest.approx([1e-4, 6.5e-5, 3e-5])


def test_a_run_ends_at_whichever_limit_comes_first():
    limits = schedule("sudoku_512", "train.epochs=2", "train.max_steps=5", "train.max_minutes=1")

    assert not limits.finished(4, 127, 59)
    assert limits.finished(5, 0, 0) and limits.finished(0, 128, 0) and limits.finished(0, 0, 60)
