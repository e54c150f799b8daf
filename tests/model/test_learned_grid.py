import pytest
import torch
from torch.nn import functional as F

from cmm_dist.config.schema import ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.model.layers import rms_norm
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Recursion
from cmm_dist.tasks import get_task
from tests.model.test_grid import assert_same, random_boards, random_network, run


def test_the_block_computes_what_a_loop_over_cells_and_digits_does():
    network = random_network("learned_grid", 4)
    block, h = network.low[0], torch.randn(64, 2, 16)
    partitions = torch.stack([torch.randperm(16) % 4 for _ in range(6)])
    block.memberships.data = 10.0 * F.one_hot(partitions, 5)

    new = block.run(h, block.prepare(dict(block.named_parameters())), network.config)

    own, cells = h.view(16, 4, 2, 16) / 2, torch.arange(16)
    for token in range(64):
        cell, digit = divmod(token, 4)
        mates = (partitions == partitions[:, cell, None]) & (cells != cell)
        from_groups = torch.stack([own[others, digit, :, :2].mean(0) for others in mates], -1)
        from_cell = own[cell, torch.arange(4) != digit, :, 2:4].mean(0)
        inputs = torch.cat([own[cell, digit], 3 * from_groups.flatten(1), 3 * from_cell], 1)
        update = F.linear(inputs, block.channel_in, block.bias).relu() @ block.channel_out.T
        expected = rms_norm(own[cell, digit] + update, -1, network.config.norm_eps)
        torch.testing.assert_close(new[token], expected)


@pytest.mark.parametrize("size", [4, 6, 9])
def test_renaming_the_digits_renames_the_logits(size):
    network, boards = random_network("learned_grid", size), random_boards(size)
    renamed = torch.cat([torch.arange(2), 2 + torch.arange(size).roll(1)])

    (logits, halting), (moved, same) = run(network, boards), run(network, renamed[boards])

    assert_same(moved[..., renamed], logits)
    assert_same(same, halting)
    assert logits[..., 2:].std(-1).min() > 0


def test_all_that_it_knows_of_the_board_is_in_the_memberships():
    """Any order of the cells will do, which would not hold if rows or boxes were built in."""
    network, boards = random_network("learned_grid", 9), random_boards(9)
    logits, order = run(network, boards)[0], torch.randperm(81)

    for block in network.low:
        block.memberships.data = block.memberships.data[:, order]

    assert_same(run(network, boards[:, order])[0], logits[:, order])


def test_all_partitions_start_with_the_same_input_weights():
    config = ModelConfig(mixer="learned_grid", hidden_size=24)
    weights = Network(config, get_task("sudoku", 9)).low[0].channel_in

    by_partition = weights[:, 24:42].unflatten(1, (3, 6))

    assert (by_partition == by_partition[..., :1]).all() and by_partition.std(1).min() > 0


def test_every_channel_of_the_embedding_is_its_own():
    network = random_network("learned_grid", 4)

    x = Recursion(network).embed(torch.ones(1, 16, dtype=torch.int64))

    assert torch.equal(x[0, 0], network.ends.embedding[0])


def test_another_task_is_refused():
    with pytest.raises(UserError, match="learned_grid is made for Sudoku"):
        Network(ModelConfig(mixer="learned_grid", hidden_size=16), get_task("maze", 7))
