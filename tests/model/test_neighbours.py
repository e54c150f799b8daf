import pytest
import torch

from cmm_dist.config.loader import load_config
from cmm_dist.config.schema import ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.model.network import Network, network_to_train
from cmm_dist.model.recursion import Recursion
from cmm_dist.tasks import get_task

CONFIG = ModelConfig(mixer="neighbours", hidden_size=16, layers=1, h_cycles=2, l_cycles=1)
RECTANGLE = get_task("pairs", 11, {"height": 8, "values": [0, 1, 2], "dimensions": [2, 2]})


def network_for(task):
    torch.manual_seed(0)
    return Network(CONFIG, task)


def logits(network, boards):
    recursion = Recursion(network)
    x = recursion.embed(boards.flatten(1))
    return recursion.read(recursion.segment(recursion.initial(x), x).z_h)[0].view(*boards.shape, -1)


@pytest.mark.parametrize("cell", [(0, 0), (3, 10), (4, 5), (7, 1)])
def test_news_travels_one_cell_a_call_and_neither_round_the_edge_nor_to_another_puzzle(cell):
    network, boards = network_for(RECTANGLE), torch.ones(2, 8, 11).long()
    changed = boards.clone()
    changed[0, *cell] = 2

    heard = (logits(network, changed) != logits(network, boards)).any(-1)

    moves = (torch.arange(8)[:, None] - cell[0]).abs() + (torch.arange(11) - cell[1]).abs()
    assert torch.equal(heard[0], moves <= 4) and not heard[1].any()


def test_a_cell_tells_its_four_neighbours_apart():
    boards = torch.ones(4, 8, 11).long()
    boards[range(4), [5, 4, 4, 3], [5, 4, 6, 5]] = 2

    assert torch.pdist(logits(network_for(RECTANGLE), boards)[:, 4, 5]).min() > 1e-3


def test_the_same_weights_answer_alike_on_a_larger_maze_far_from_its_edge():
    small, boards = network_for(get_task("maze", 12)), torch.randint(1, 3, (2, 20, 20))
    large = small.for_puzzles(get_task("maze", 20))

    assert large.task.size == 20 and small.task.size == 12
    torch.testing.assert_close(
        logits(large, boards)[:, :8, :8], logits(small, boards[:, :12, :12])[:, :8, :8]
    )


def test_only_a_network_of_mazes_with_this_mixer_takes_other_sizes():
    sudoku = network_for(get_task("sudoku", 4))
    fixed = Network(ModelConfig(hidden_size=16), get_task("maze", 5))

    assert sudoku.for_puzzles(get_task("sudoku", 6)) is sudoku
    assert fixed.for_puzzles(get_task("maze", 6)) is fixed


@pytest.mark.parametrize(
    ("task", "words", "cause"),
    [
        (("sudoku", 9), ["train.window=4"], "train.window is for mazes"),
        (("maze", 30), ["model.mixer=mlp"], "model.mixer=mlp fit one size"),
        (("maze", 8), [], "exceeds the side of the 8x8 maze"),
        (("maze", 30), ["model.hidden_size=18"], "multiple of 4"),
    ],
)
def test_what_cannot_be_trained_is_refused_with_the_cause(task, words, cause):
    with pytest.raises(UserError, match=cause):
        network_to_train(load_config("maze_neighbours", words), get_task(*task))
