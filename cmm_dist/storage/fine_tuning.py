"""Fine-tuning without a preset, from the settings in a model's card. Imports no torch."""

from pathlib import Path

from cmm_dist.config.loader import TRAINING_KEYS, Overrides, config_from, flatten, read_overrides
from cmm_dist.config.schema import Config
from cmm_dist.errors import UserError
from cmm_dist.storage.card import CARD, locate_model, read_folder
from cmm_dist.utils.log import log


def settings_of_model(overrides: Overrides) -> Config:
    """Return the settings of the model that `run.init_from` names, to stand in for a preset."""
    given = read_overrides(overrides)
    if not (model := given.get("run.init_from")):
        raise UserError(
            "give --config with a preset or a YAML file, or run.init_from=MODEL to fine-tune a "
            "model with its own settings"
        )
    if "data.path" not in given:
        raise UserError(f"add data.path=SHARDS, the data on which to fine-tune {model}")
    folder = locate_model(str(model))
    card = read_folder(folder)[0]
    if card.training is None:
        log.info(
            f"{folder / CARD} does not say how the model was trained, so the optimizer, the loss "
            "and the length of the run have their default settings"
        )
    own = {
        "run": {"dir": f"runs/{_name_of(str(model))}-finetuned"},
        "model": card.model.model_dump(mode="json"),
        "act": {"halting": card.halting, "options": card.halting_options},
        "solve": card.solve.model_dump(),
    }
    # A card may come from anybody, so it must not be able to name a plugin or a folder.
    training = {k: v for k, v in (card.training or {}).items() if k.startswith(TRAINING_KEYS)}
    return config_from(flatten(own) | training)


def _name_of(model: str) -> str:
    path = Path(model).expanduser().resolve()
    return path.parent.name if path.name in ("model", "best") else path.name
