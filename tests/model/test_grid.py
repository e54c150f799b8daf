import numpy as np
import pydantic
import pytest
import torch

from cmm_dist.config.schema import ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.model.mixers.pooling import from_others
from cmm_dist.model.network import Network
from cmm_dist.model.recursion import Execution, Recursion
from cmm_dist.tasks import get_task

CONFIG = ModelConfig(
    mixer="grid", hidden_size=16, expansion=2, h_cycles=2, l_cycles=1, gradient="all_cycles"
)
BOXES = {4: (2, 2), 6: (2, 3), 9: (3, 3)}


@pytest.fixture(params=["grid", "lean_grid"])
def mixer(request):
    return request.param


def random_network(mixer, size):
    """Every weight is drawn, so that no zero at the start can hide a broken symmetry."""
    torch.manual_seed(size)
    network = Network(CONFIG.model_copy(update={"mixer": mixer}), get_task("sudoku", size))
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    return network


def random_boards(size):
    rng = np.random.default_rng(size)
    digits = rng.integers(2, size + 2, (3, size * size))
    return torch.from_numpy(np.where(rng.random(digits.shape) < 0.4, digits, 1))


def run(network, boards, dtype=torch.float64):
    """Logits and halting logits after two segments, without `Recursion.read`'s cast to float32."""
    recursion = Recursion(network, Execution(dtype))
    x = recursion.embed(boards)
    state = recursion.segment(recursion.segment(recursion.initial(x), x), x)
    weights = {name: p.to(dtype) for name, p in network.ends.named_parameters()}
    return network.ends.read(state.z_h, weights)


def exchange(size, first, second, count=1):
    order = np.arange(size)
    order[first : first + count] = range(second, second + count)
    order[second : second + count] = range(first, first + count)
    return order


def line_exchanges(size, group):
    """Exchanges of neighbouring lines within a group, and of neighbouring groups."""
    lines = [exchange(size, at, at + 1) for at in range(size) if (at + 1) % group]
    return lines + [exchange(size, at, at + group, group) for at in range(0, size - group, group)]


def generators(size):
    """Orders of the cells from which every symmetry of the board is composed."""
    rows, columns = BOXES[size]
    cells = np.arange(size * size).reshape(size, size)
    moved = [cells[order] for order in line_exchanges(size, rows)]
    moved += [cells[:, order] for order in line_exchanges(size, columns)]
    return [order.flatten() for order in moved + [cells.T] * (rows == columns)]


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("size", BOXES)
def test_a_board_symmetry_moves_the_logits_alike_and_leaves_halting_alone(mixer, size):
    network, boards = random_network(mixer, size), random_boards(size)
    logits, halting = run(network, boards)
    for order in generators(size):
        assert not torch.allclose(logits[:, order], logits, atol=1e-3)
        assert_same(run(network, boards[:, order]), (logits[:, order], halting))


@pytest.mark.parametrize("size", BOXES)
def test_relabelled_digits_relabel_the_logits_and_leave_halting_alone(mixer, size):
    network, boards = random_network(mixer, size), random_boards(size)
    logits, halting = run(network, boards)
    for token in range(2, size + 1):
        names = torch.from_numpy(exchange(size + 2, token, token + 1))
        assert not torch.allclose(logits[..., names], logits, atol=1e-3)
        assert_same(run(network, names[boards]), (logits[..., names], halting))


@pytest.mark.parametrize("size", BOXES)
def test_exchanging_rows_of_different_bands_is_no_symmetry(mixer, size):
    network, boards = random_network(mixer, size), random_boards(size)
    order = np.arange(size * size).reshape(size, size)[exchange(size, 0, size - 1)].flatten()
    moved = run(network, boards[:, order])[0]
    assert not torch.allclose(moved, run(network, boards)[0][:, order], atol=1e-3)


def test_a_puzzle_does_not_hear_the_others_in_its_batch(mixer):
    network, boards = random_network(mixer, 6), random_boards(6)
    assert_same(run(network, boards[1:2]), [part[1:2] for part in run(network, boards)])


def test_every_answer_is_a_digit(mixer):
    logits, _ = run(random_network(mixer, 9), random_boards(9))
    assert logits.shape == (3, 81, 11)
    assert logits.argmax(-1).min() >= 2


def test_the_same_weights_fit_every_board_size(mixer):
    shapes = [{k: v.shape for k, v in random_network(mixer, n).state_dict().items()} for n in BOXES]
    assert shapes[0] == shapes[1] == shapes[2]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_every_weight_gets_a_finite_gradient(mixer, dtype):
    network = random_network(mixer, 4)
    logits, halting = run(network, random_boards(4), dtype)
    (logits[..., 2:].float().square().mean() + halting.float().mean()).backward()
    for name, parameter in network.named_parameters():
        assert parameter.grad.isfinite().all(), name
        assert parameter.grad.any(), name


def test_a_maze_is_refused_with_the_remedy():
    with pytest.raises(UserError, match=r"30x30 .*aze; use model\.mixer=attention"):
        Network(CONFIG, get_task("maze", 30))


@pytest.mark.parametrize(
    ("setting", "value"),
    [("hidden_size", 18), ("positions", "learned"), ("initial_state", "fixed")],
)
def test_a_setting_that_breaks_the_symmetry_is_refused_by_name(mixer, setting, value):
    with pytest.raises(pydantic.ValidationError, match=f"model.{setting}"):
        ModelConfig(mixer=mixer, **{setting: value})


def test_an_export_hears_quiet_members_beside_a_loud_one_exactly(monkeypatch):
    sent = torch.tensor([6.0, -6, -5, -5.5]).exp()
    exact = (sent.double().sum() - sent.double()).float()
    assert not torch.allclose(from_others(sent, torch.sum), exact, rtol=1e-5)

    monkeypatch.setattr(torch.compiler, "_is_exporting_flag", True)

    torch.testing.assert_close(from_others(sent, torch.sum), exact, rtol=1e-6, atol=0)
