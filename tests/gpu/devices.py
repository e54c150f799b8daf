"""Every GPU test also runs on the CPU, so that a failure on a GPU is not a fault of the test."""

import pytest
import torch

GPU = pytest.param(
    "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
)
