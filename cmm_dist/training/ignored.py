"""Settings that would have no effect on a new run. Older runs and models open regardless."""

import functools
import inspect
from collections.abc import Collection, Iterator
from typing import Any

from cmm_dist import plugins
from cmm_dist.config.loader import load_config, presets, settings_of
from cmm_dist.config.schedule import Schedule
from cmm_dist.config.schema import TERMS, Config, ModelConfig
from cmm_dist.errors import UserError
from cmm_dist.log import log
from cmm_dist.model.network import block_class
from cmm_dist.tasks import Task


@functools.cache
def _inherited() -> list[dict[str, Any]]:
    return [settings_of(config) for config in (Config(), *map(load_config, presets().values()))]


def _is_the_users(key: str, value: Any) -> bool:
    """A preset's own value passes, so that any preset, and a stored copy, takes other parts."""
    return all(value != settings.get(key) for settings in _inherited())


def refuse_ignored_settings(model: ModelConfig) -> None:
    for name in block_class(model.mixer).ignores:
        value = getattr(model, name)
        if value != getattr(ModelConfig(), name) and _is_the_users(f"model.{name}", value):
            raise UserError(
                f"model.mixer={model.mixer} ignores model.{name}={value}; leave that setting out"
            )


def _idle(config: Config, task: Task) -> Iterator[tuple[str, str]]:
    """Keys and sections that have no effect, each with the reason."""
    loss, optim = config.loss, config.optim
    for name in block_class(config.model.mixer).ignores:
        yield f"model.{name}", f"model.mixer={config.model.mixer} ignores it"
    for key in {key for term in TERMS for key in plugins.traits("loss", term).reads} - loss.reads:
        yield key, "no loss term that is on reads it"
    for term in set(plugins.names("loss")) - loss.active.keys():
        for section in ("loss.options", "loss.balance.priority"):
            yield f"{section}.{term}", f"the weight of {term} is 0"
    named = inspect.signature(plugins.find("optimizer", optim.name)).parameters
    for name in {"betas", "eps", "weight_decay"} - named.keys():
        yield f"optim.{name}", f"the optimizer {optim.name} does not take it"
    schedule = f"optim.schedule is {optim.schedule}"
    for keys, idle, why in (
        ("loss.balance", not loss.balance.enabled, "loss.balance.enabled is false"),
        ("loss.balance.cap", loss.balance.rule != "capped", "the rule is not capped"),
        ("optim.decay_epochs optim.decay_ratio", optim.schedule != "exponential", schedule),
        ("optim.final_ratio", optim.schedule == "constant", schedule),
        (
            "model.noise",
            not config.model.noise.enabled and config.model.noise.sigma,
            "its kind is none",
        ),
        (
            "model.noise.kind",
            config.model.noise.kind != "none" and not config.model.noise.sigma,
            "its sigma is 0",
        ),
        ("train.extra_clues eval.extra_clues", not task.reveals, f"a {task} takes no more clues"),
        (
            "optim.puzzle_emb_lr optim.puzzle_emb_weight_decay eval.variants",
            not task.few_shot,
            f"a {task} has no puzzle embeddings",
        ),
    ):
        yield from ((key, why) for key in keys.split() if idle)


def warn_of_idle_settings(schedule: Schedule, task: Task, chosen: Collection[str] = ()) -> None:
    """`chosen` are the keys that the user is known to have set."""
    config, defaults = schedule.config, settings_of(Config())
    reasons = dict(_idle(config, task))
    for key, value in settings_of(config).items():
        why = next((why for idle, why in reasons.items() if f"{key}.".startswith(f"{idle}.")), None)
        changed = value not in (defaults.get(key), None, 0)
        if why and ((key in chosen and changed) or _is_the_users(key, value)):
            log.warning(f"{key}={value} has no effect, since {why}")
    if (steps := schedule.total_steps) < config.optim.warmup_steps:
        log.warning(
            f"optim.warmup_steps={config.optim.warmup_steps} is longer than the run's {steps:,} "
            "steps, so the rate never reaches optim.lr; lower it to a tenth of the run"
        )
