"""A new run may not set what its mixer would ignore. Older runs and models open regardless."""

from cmm_dist.errors import UserError
from cmm_dist.model.network import block_class
from cmm_dist.settings.loader import load_config, presets
from cmm_dist.settings.schema import ModelConfig


def refuse_ignored_settings(model: ModelConfig) -> None:
    for name in block_class(model.mixer).ignores:
        value, default = getattr(model, name), getattr(ModelConfig(), name)
        # A preset's own value passes, so that any preset takes another mixer.
        inherited = (getattr(load_config(preset).model, name) for preset in presets().values())
        if value != default and value not in inherited:
            raise UserError(
                f"model.mixer={model.mixer} ignores model.{name}={value}; leave that setting out"
            )
