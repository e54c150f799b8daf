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


def ours(embedding):
    return lambda p: Muon(
        [{"params": [p], "embedding": embedding}], betas=(0.9, 0.95), eps=1e-8, **SETTINGS
    )


@pytest.mark.parametrize("shape", [(16, 40), (40, 16)])
def test_a_matrix_moves_as_under_torchs_muon(shape):
    def theirs(p):
        return torch.optim.Muon([p], momentum=0.9, adjust_lr_fn="match_rms_adamw", **SETTINGS)

    expected = moved(theirs, shape)  # in bf16

    assert (moved(ours(False), shape) - expected).norm() < 0.03 * expected.norm()


@pytest.mark.parametrize(
    ("shape", "embedding"), [((16,), False), ((2, 16), False), ((16, 16), True)]
)
def test_a_vector_a_head_and_an_embedding_move_as_under_adamw(shape, embedding):
    expected = moved(lambda p: torch.optim.AdamW([p], betas=(0.9, 0.95), **SETTINGS), shape)

    torch.testing.assert_close(moved(ours(embedding), shape), expected)
