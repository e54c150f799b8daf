"""`run.init_from`: a model's weights, with every setting named in which the run differs from it."""

import numpy as np

from cmm_dist.config.loader import flatten
from cmm_dist.config.schema import ModelConfig
from cmm_dist.data.catalogue import NO_TASK, Catalogue
from cmm_dist.errors import UserError
from cmm_dist.log import log
from cmm_dist.model.network import Network, block_class
from cmm_dist.storage.embeddings import Embeddings
from cmm_dist.storage.model_folder import load_with_card, load_with_embeddings, require_shapes

# How often the network is applied, and how it is trained, may differ; what it is may not.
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


def start_from(network: Network, model: str) -> None:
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
        raise UserError(f"run.init_from={model} is another network; add {' '.join(needed)}{also}")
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


def embeddings_from(model: str, catalogue: Catalogue) -> Embeddings:
    """The model's puzzle embeddings under new identifiers. New ones start at the others' mean."""
    source = load_with_embeddings(model)[2]
    assert source, "`start_from` has seen that the task is the same"
    places = catalogue.places_in(source.catalogue)
    ids = np.flatnonzero(catalogue.owners != NO_TASK)
    vectors, new = source.of(places[ids]), places[ids] == 0
    vectors[new] = source.vectors.sum(0, dtype=np.float64) / max(len(source.ids), 1)
    log.info(
        f"{len(ids) - new.sum():,} puzzle embeddings come from {model}, and {new.sum():,} are new"
    )
    if lost := int((source.catalogue.owners != NO_TASK).sum()) - len(set(places.tolist()) - {0}):
        log.warning(
            f"{lost:,} embeddings of {model} are of tasks or variants that these shards lack, and "
            "are dropped. To keep them, name its shards or data folder after `cmm shards --train`"
        )
    return Embeddings(catalogue, ids, vectors)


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
