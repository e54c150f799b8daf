"""Telling the user about the settings of theirs that would have no effect on a new run.

Only what the user set counts, so any preset or stored run can be combined with other parts.
"""

import inspect

from cmm_dist import plugins
from cmm_dist.config.loader import settings_of
from cmm_dist.config.schedule import Schedule
from cmm_dist.config.schema import Config
from cmm_dist.config.unused import reason_for, unused_settings
from cmm_dist.errors import UserError
from cmm_dist.model.network import block_class
from cmm_dist.tasks import Task


def _unused_by_parts(config: Config, task: Task) -> dict[str, str]:
    """Return the settings that the optimizer or the task does not read, each with the reason."""
    optimizer, unused = config.optim.name, {}
    taken = inspect.signature(plugins.find("optimizer", optimizer)).parameters
    for name in {"betas", "eps", "weight_decay"} - taken.keys():
        unused[f"optim.{name}"] = f"the optimizer {optimizer} does not take it"
    if not task.reveals:
        for key in ("train.extra_clues", "train.warmup_clues", "eval.extra_clues"):
            unused[key] = f"a {task} takes no more clues"
    if not task.few_shot:
        for key in ("optim.puzzle_emb_lr", "optim.puzzle_emb_weight_decay", "eval.variants"):
            unused[key] = f"a {task} has no puzzle embeddings"
    return unused


def check_settings(config: Config, task: Task, base_puzzles: int) -> list[str]:
    """Refuse a setting that the mixer ignores, and return warnings for other unused ones."""
    defaults, mixer = settings_of(Config()), config.model.mixer
    unused = unused_settings(config) | _unused_by_parts(config, task)
    warnings = []
    for key, value in settings_of(config).items():
        if key not in config.chosen or value in (defaults.get(key), None, 0):
            continue
        if key.removeprefix("model.") in block_class(mixer).ignores:
            raise UserError(f"model.mixer={mixer} ignores {key}={value}; leave that setting out")
        if reason := reason_for(key, unused):
            warnings.append(f"{key}={value} has no effect, since {reason}")
    if (steps := Schedule(config, base_puzzles).total_steps) < config.optim.warmup_steps:
        warnings.append(
            f"optim.warmup_steps={config.optim.warmup_steps} is longer than the run's {steps:,} "
            "steps, so the rate never reaches optim.lr; lower it to a tenth of the run"
        )
    return warnings
