"""What the fork server of `tests.ranks` imports, so that no rank has to."""

import gc
import importlib
import os

os.environ["DS_ACCELERATOR"] = "cpu"
os.environ["CUDA_VISIBLE_DEVICES"] = ""  # these tests use more ranks than a machine has GPUs

for module in (
    "cmm_dist.training.loop",
    "deepspeed.runtime.zero.muon.muon_optimizer",  # every ZeRO start imports it, and inductor too
    "webdataset",
):
    importlib.import_module(module)
gc.freeze()
