"""The halting rule that goes by the residual."""

import numpy as np
import pytest
import torch

from cmm_dist.config.schema import ActConfig
from cmm_dist.evaluation.pool import RUN, Pool
from cmm_dist.evaluation.protocol import Protocol
from cmm_dist.model.halting import Segment
from cmm_dist.model.recursion import Recursion
from cmm_dist.model.rules import State
from tests.evaluation.stand_ins import make_puzzles, tiny_network


@pytest.mark.parametrize(("training", "stops"), [(False, [True, False]), (True, [False, True])])
def test_it_goes_by_the_last_cycle_at_test_time_and_by_the_head_in_training(training, stops):
    z = torch.ones(2, 3, 4)
    # The second state swings to and fro, so it ends the segment exactly where it began.
    previous = State(z + torch.tensor([0.05, 0.07])[:, None, None], z)
    head = torch.tensor([[-1.0, 0], [1.0, 0]])
    segment = Segment(z, z, State(z, z), z, z, z, head, torch.ones(2), training, previous)

    assert segment.halts(ActConfig(halting="resting")).tolist() == stops


@torch.no_grad()
def test_evaluation_stops_the_puzzles_whose_last_cycle_moved_least():
    network, questions = tiny_network(h_cycles=3), make_puzzles(6).inputs
    recursion = Recursion(network)
    states = [recursion.start(torch.from_numpy(questions).long())]
    for _ in range(3):
        states.append(recursion.step(states[-1]))
    residuals = (states[3].z_h - states[2].z_h).square().mean((1, 2)).sqrt().numpy()
    middle = float(np.median(residuals))
    network.act = ActConfig(halting="resting", options={"below": middle})
    runs = np.zeros(6, RUN)
    runs["puzzle"] = range(6)

    _, _, stops = Pool(recursion, Protocol(), 6, questions).advance(runs)

    assert stops[0].tolist() == (residuals < middle).tolist() and stops.sum() == 3
