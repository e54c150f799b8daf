"""A run's first weights. Like `batches.py`, this needs neither DeepSpeed nor Linux."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from cmm_dist import plugins
from cmm_dist.config.loader import flatten, training_settings
from cmm_dist.config.schema import Config, ModelConfig
from cmm_dist.errors import CmmError, UserError
from cmm_dist.evaluation.model import Model
from cmm_dist.evaluation.runtime import choose_device
from cmm_dist.model.network import Network, block_class, network_to_train
from cmm_dist.model.recursion import CallableNetwork, Recursion
from cmm_dist.model.trial import made_up_cells, made_up_embeddings
from cmm_dist.storage.model_folder import load_with_card, require_shapes
from cmm_dist.tasks import Task
from cmm_dist.training.checks import training_manifest
from cmm_dist.utils.log import log

# These settings may differ from those of `run.init_from`. They change how the network is applied or
# trained, and not its blocks' weights.
_FREE = (
    "h_cycles",
    "l_cycles",
    "euler_step",
    "gradient",
    "noise",
    "halting_head",
    "recursion",
    "recursion_options",
)


def new_network(config: Config, task: Task, init_from: str | None = None) -> Network:
    """With the weights that `run.seed` gives, or with those of the model `init_from`."""
    parts: dict[plugins.Kind, str] = {
        "mixer": config.model.mixer,
        "recursion": config.model.recursion,
    }
    users = [
        f"the {kind} {name}" for kind, name in parts.items() if name not in plugins.BUILT_IN[kind]
    ]
    with torch.random.fork_rng(devices=[]), _blaming(users):
        torch.default_generator.manual_seed(config.run.seed)
        network = network_to_train(config, task, CallableNetwork)
        if users:
            _dry_run(network)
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
    return model


@torch.no_grad()
def _dry_run(network: Network) -> None:
    """One cycle on two made-up puzzles, so that a mistake in a plugin shows before training."""
    recursion, cpu = Recursion(network), torch.device("cpu")
    cells, embeddings = made_up_cells(network.task, 2, cpu), made_up_embeddings(network, 2, cpu)
    recursion.logits(recursion.step(recursion.start(cells, embeddings)))


@contextmanager
def _blaming(parts: list[str]) -> Iterator[None]:
    """Turns an exception into one message that names the users' `parts` and the line at fault."""
    try:
        yield
    except Exception as error:
        if not parts or isinstance(error, CmmError):
            raise
        libraries = (str(Path(torch.__file__).parent), str(Path(plugins.__file__).parent))
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(libraries)]
        where = f" in {own[-1].filename}, line {own[-1].lineno}" if own else ""
        raise UserError(
            f"{' or '.join(parts)} fails{where}: {type(error).__name__}: {error}. "
            "docs/extending.md says which arguments each method gets"
        ) from error


def start_from(network: Network, model: str) -> None:
    """Loads the weights of `run.init_from`, or names the settings in which the run differs."""
    loaded, card = load_with_card(model)
    source = loaded.for_puzzles(network.task)
    if source.task != network.task:
        raise UserError(f"run.init_from={model} solves {source.task}, not {network.task}")
    needed, free = list[str](), list[str]()
    # A model may take more cycles at test time than it was trained with.
    cycles = (card.training or {}).get("model.h_cycles", source.config.h_cycles)
    as_trained = source.config.model_copy(update={"h_cycles": cycles})
    for key, value in _differences(as_trained, network.config).items():
        setting = f"model.{key}={'null' if value is None else value}"
        (free if key.partition(".")[0] in _FREE else needed).append(setting)
    if needed:
        also = f", and to run it as it was trained, {' '.join(free)}" if free else ""
        raise UserError(
            f"run.init_from={model} is another network than this run's settings describe; add "
            f"{' '.join(needed)}{also}"
        )
    if free:
        log.warning(
            f"run.init_from={model} was trained with other settings than this run's, and may "
            f"answer worse at first; to keep them, add {' '.join(free)}"
        )
    # Another halting head or update rule keeps the weights that it was built with.
    own, is_same_rule = network.state_dict(), source.config.recursion == network.config.recursion
    weights = {
        name: weight
        for name, weight in source.state_dict().items()
        if name in own and (is_same_rule or not name.startswith("recursion."))
    }
    shapes = {name: own[name].shape for name in weights}
    require_shapes(weights, shapes, f"run.init_from={model} does not fit this run's network")
    network.load_state_dict(weights, strict=False)


def _differences(theirs: ModelConfig, ours: ModelConfig) -> dict[str, object]:
    """Return the source model's value of each setting that makes it differ from this run's."""
    wanted, given = (flatten(config.model_dump(mode="json")) for config in (theirs, ours))
    found = {key: wanted.get(key) for key in wanted | given if wanted.get(key) != given.get(key)}
    # The defaults of these three follow from other settings, which are about to be theirs.
    keys = ("heads", "positions", "prefix_width")
    mended = theirs.model_copy(update={key: getattr(ours, key) for key in keys})
    if mended.head_count == theirs.head_count:
        found.pop("heads", None)
    if _positions(mended) == _positions(theirs):
        found.pop("positions", None)
    if (mended.prefix_width or theirs.hidden_size) == (theirs.prefix_width or theirs.hidden_size):
        found.pop("prefix_width", None)
    return {k: v for k, v in found.items() if k not in block_class(theirs.mixer).ignores}


def _positions(config: ModelConfig) -> str:
    default = "rope" if config.rotary else "none"
    return default if config.positions == "auto" else config.positions
