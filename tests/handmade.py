"""Run folders written by hand, with known figures and untrained weights."""

import torch

from cmm_dist.config.loader import load_config
from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.model.network import Network
from cmm_dist.storage.model_folder import export_model
from cmm_dist.storage.run_folder import RunFolder
from tests.runs import TINY


def tiny_config(shards, folder, *overrides):
    return load_config("demo", [f"data.path={shards}", f"run.dir={folder}", *TINY, *overrides])


def row(step, exact=0.5, seconds=10.0):
    scores = {"eval/puzzles": 11, "eval/exact": exact, "eval/cell": 0.9, "eval/blank_cell": 0.8}
    return {"step": step, "loss/total": 1 / step, "perf/seconds": seconds} | scores


def write_run(config, rows, status="finished", model=False):
    run, manifest = RunFolder(config.run.dir), read_manifest(config.data.path)
    run.path.mkdir(parents=True, exist_ok=True)
    run.write_config(config)
    step = rows[-1]["step"] if rows else 0
    data = {"checksum": manifest.checksum, "source": "generated", "task": manifest.task.name}
    run.write_facts(
        {"world_size": 1, "zero_stage": 0, "precision": "fp32", "device": "CPU", "parameters": 1}
        | {"data": data | {"size": manifest.task.size}, "step": step, "status": status}
        | {"eval_split": "validation" if manifest.count("validation") else "test"}
    )
    for logged in rows:
        run.append_metrics(logged)
    if model:
        torch.manual_seed(config.run.seed)
        weights = Network(config.model, manifest.task).state_dict()
        export_model(
            run.model, config.model, manifest.task, weights, {"step": step}, config.solve.exported
        )
    return run
