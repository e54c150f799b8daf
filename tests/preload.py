"""What the fork server of `tests.ranks` imports, so that no rank has to."""

import os

os.environ["DS_ACCELERATOR"] = "cpu"
os.environ["CUDA_VISIBLE_DEVICES"] = ""  # these tests use more ranks than a machine has GPUs

import cmm_dist.training.loop  # noqa: F401
