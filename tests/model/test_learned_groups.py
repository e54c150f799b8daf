import pytest
import torch

import cmm_dist
from cmm_dist.config.schema import ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Recursion
from cmm_dist.tasks import get_task

TASK, CELLS = get_task("sudoku", 4), torch.arange(16)


def network_with(**options):
    torch.manual_seed(0)
    config = ModelConfig(
        mixer="learned_groups", hidden_size=16, layers=1, prefix_len=0, options=options
    )
    return Network(config, TASK)


def grouped(groups):
    """A network with one partition, in which cell i is surely in the group `groups[i]`."""
    network = network_with(partitions=1, groups=16)
    network.low[0].memberships.data = 10.0 * torch.nn.functional.one_hot(groups, 16)[None]
    return network


def test_a_cell_hears_the_other_members_of_its_group_and_no_other_cell_or_puzzle():
    recursion, h = Recursion(grouped(CELLS % 4)), torch.randn(2, 16, 16)
    changed = h.clone()
    changed[0, 5] += 1

    moved = (recursion.low(changed) != recursion.low(h)).any(-1)

    assert torch.equal(moved[0], CELLS % 4 == 1) and not moved[1].any()


def test_a_cell_hears_the_other_members_equally_and_not_itself():
    block = grouped(CELLS // 4).low[0]

    shares = block.prepare(dict(block.named_parameters()))["shares"]

    others = (CELLS[:, None] // 4 == CELLS // 4) & (CELLS[:, None] != CELLS)
    torch.testing.assert_close(shares, others.float())  # a third each, times the gain of 3


def test_a_cell_that_is_alone_in_its_group_has_a_finite_state_and_gradient():
    network = grouped(CELLS)

    (out := Recursion(network).low(torch.randn(2, 16, 16))).sum().backward()

    assert out.isfinite().all() and network.low[0].memberships.grad.isfinite().all()


@pytest.mark.parametrize("option", ["partitions", "groups"])
def test_an_option_of_zero_is_refused(option):
    with pytest.raises(UserError, match="must be 1 or more"):
        network_with(**{option: 0})


@pytest.mark.parametrize("preset", ["sudoku_cells", "sudoku_laptop"])
def test_training_finds_the_cells_that_share_a_row_a_column_or_a_box(preset, tmp_path):
    shards = cmm_dist.build_shards(tmp_path / "data", generate=True, size=6, count=64, augment=30)
    short = {"train.max_steps": 400, "train.extra_clues": 0, "model.h_cycles": 1}
    settings = {"data.path": shards, "engine.compile": False, "engine.precision": "fp32"}
    config = cmm_dist.load_config(preset, short | settings)
    network, objective = (
        cmm_dist.new_model(config, device="cpu").network,
        cmm_dist.Objective(config),
    )
    optimizer, carry = torch.optim.Adam(network.parameters(), 0.005), None
    for batch in cmm_dist.batches(config):
        loss, _, _, carry = objective(network, batch, carry)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    peers = torch.zeros(36, 36, dtype=torch.bool)
    for group in map(torch.tensor, network.task.groups()):
        peers[group[:, None], group] = True
    shares = torch.cat([b.prepare(dict(b.named_parameters()))["shares"] for b in network.low])
    shares = shares.view(-1, 36, 36)
    on_peers = (shares * peers).sum((1, 2)) / shares.sum((1, 2))
    assert on_peers.topk(3).values.min() > 0.7  # 12 of the 35 other cells are peers
