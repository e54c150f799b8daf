"""Which settings have no effect, given the values of the others."""

from collections.abc import Mapping

from cmm_dist import plugins
from cmm_dist.config.loader import settings_of
from cmm_dist.config.schema import TERMS, Config


def unused_settings(config: Config) -> dict[str, str]:
    """Return the keys and whole sections that have no effect, each with the reason."""
    loss, schedule, noise = config.loss, config.optim.schedule, config.model.noise
    read_by_some_term = {key for term in TERMS for key in plugins.traits("loss", term).reads}
    unused = dict.fromkeys(read_by_some_term - loss.reads, "no loss term that is on reads it")
    for term in set(plugins.names("loss")) - loss.active.keys():
        for section in ("loss.options", "loss.balance.priority"):
            unused[f"{section}.{term}"] = f"the weight of {term} is 0"
    if not loss.balance.enabled:
        unused["loss.balance"] = "loss.balance.enabled is false"
    elif loss.balance.rule != "capped":
        unused["loss.balance.cap"] = "the rule is not capped"
    for key, schedules in {
        "optim.decay_epochs": ["exponential"],
        "optim.decay_ratio": ["exponential"],
        "optim.final_ratio": ["exponential", "cosine"],
        "optim.follow_minutes": ["cosine"],
    }.items():
        if schedule not in schedules:
            unused[key] = f"optim.schedule is {schedule}"
    if not config.train.warmup_clues:
        unused["train.warmup_clue_steps"] = "train.warmup_clues is 0"
    if noise.kind == "none":
        unused["model.noise.sigma"] = "model.noise.kind is none"
    elif not noise.sigma:
        unused["model.noise.kind"] = "model.noise.sigma is 0"
    return unused


def reason_for(key: str, unused: Mapping[str, str]) -> str | None:
    """Return the reason that `unused` gives for a key, or for a section that holds the key."""
    return next((why for name, why in unused.items() if f"{key}.".startswith(f"{name}.")), None)


def changed_settings(before: Config, now: Config) -> dict[str, tuple[object, object]]:
    """Return both values of each setting that differs, unless neither config uses the setting."""
    old, new = settings_of(before), settings_of(now)
    unused = unused_settings(before), unused_settings(now)
    return {
        key: (old.get(key), new.get(key))
        for key in new | old
        if old.get(key) != new.get(key) and not all(reason_for(key, each) for each in unused)
    }
