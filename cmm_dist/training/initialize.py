"""A run's first weights. Like `batches.py`, this needs neither DeepSpeed nor Linux."""

import torch

from cmm_dist.config.loader import training_settings
from cmm_dist.config.schema import Config
from cmm_dist.errors import UserError
from cmm_dist.evaluation.model import Model
from cmm_dist.evaluation.runtime import choose_device
from cmm_dist.model.forward import CallableNetwork
from cmm_dist.model.network import Network, network_to_train
from cmm_dist.tasks import Task
from cmm_dist.training.checks import training_manifest
from cmm_dist.training.init_from import start_from


def new_network(config: Config, task: Task, init_from: str | None = None) -> Network:
    """With the weights that `run.seed` gives, or with those of the model `init_from`."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.run.seed)
        network = network_to_train(config, task, CallableNetwork)
    if init_from:
        start_from(network, init_from)
    return network


def new_model(config: Config, device: str | None = None) -> Model:
    manifest = training_manifest(config)
    if manifest.task.few_shot:
        raise UserError(
            f"a model of {manifest.task} also learns an embedding for each task, outside the "
            "network, which only `cmm train` and cmm_dist.train can do"
        )
    network = new_network(config, manifest.task, config.run.init_from)
    network.to(choose_device(device))
    model = Model(network, config.solve, task=manifest.task, notes={"source": manifest.source})
    model.training_settings = training_settings(config)
    model.training_settings = training_settings(config)
    return model
