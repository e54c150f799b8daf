import pytest
import torch

from cmm_dist.training.optimizers.muon import Muon

SETTINGS = {"lr": 0.01, "weight_decay": 0.1}


def moved(make, shape):
    generator = torch.Generator().manual_seed(0)
    start = torch.randn(shape, generator=generator)
    parameter = torch.nn.Parameter(start.clone())
    optimizer = make(parameter)
    for _ in range(5):
        parameter.grad = torch.randn(shape, generator=generator)
        optimizer.step()
    return parameter.detach() - start


def ours(embedding, **options):
    return lambda p: Muon(
        [{"params": [p], "embedding": embedding}], betas=(0.9, 0.95), eps=1e-8, **SETTINGS | options
    )


@pytest.mark.parametrize("shape", [(16, 40), (40, 16)])
@pytest.mark.parametrize(
    "options", [{}, {"momentum": 0.6, "ns_steps": 3, "adjust_lr_fn": "original"}]
)
def test_a_matrix_moves_as_under_torchs_muon(shape, options):
    def theirs(p):
        defaults = {"momentum": 0.9, "adjust_lr_fn": "match_rms_adamw"}
        return torch.optim.Muon([p], **SETTINGS | defaults | options)

    expected = moved(theirs, shape)  # in bf16

    assert (moved(ours(False, **options), shape) - expected).norm() < 0.03 * expected.norm()


@pytest.mark.parametrize(
    ("shape", "embedding"), [((16,), False), ((2, 16), False), ((16, 16), True)]
)
def test_a_vector_a_head_and_an_embedding_move_as_under_adamw(shape, embedding):
    expected = moved(lambda p: torch.optim.AdamW([p], betas=(0.9, 0.95), **SETTINGS), shape)

    torch.testing.assert_close(moved(ours(embedding), shape), expected)


def test_adamw_may_have_its_own_rate_and_decay_and_take_a_wider_head():
    expected = moved(lambda p: torch.optim.AdamW([p], 1e-3, (0.9, 0.95), weight_decay=1), (11, 32))

    found = moved(ours(False, adamw_lr=1e-3, adamw_weight_decay=1, min_side=16), (11, 32))

    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    "option", [{"momentum": 1}, {"ns_steps": 0}, {"adjust_lr_fn": "none"}, {"adamw_lr": -1}]
)
def test_an_option_out_of_range_is_refused_by_name(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        moved(ours(False, **option), (16, 16))
