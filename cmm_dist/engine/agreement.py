"""What every rank must have in common, and the refusal when one differs. No torch."""

import hashlib
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cmm_dist import plugins
from cmm_dist.errors import UserError
from cmm_dist.files import sha256_of

Claims = Mapping[str, Any]  # as JSON holds them
_PACKAGES = ("torch", "deepspeed", "accelerate", "webdataset", "numpy")
_HOSTS_NAMED = 4


def plugin_code(names: Iterable[str]) -> dict[str, str]:
    """Of plugins that are loaded. Each node may keep them in a place of its own."""
    files = (name if name.endswith(".py") else sys.modules[name].__file__ for name in names)
    paths = [Path(file).expanduser() for file in files if file]
    return {f"the code of the plugin {path.name}": sha256_of(path)[:12] for path in paths}


def software() -> dict[str, str]:
    """Two checkouts share a version number, so ours is told by its source."""
    plugins.load(
        given := list(filter(None, os.environ.get(plugins.VARIABLE, "").split(os.pathsep)))
    )
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return {
        "the source of cmm-dist": source.hexdigest()[:12],
        "python": f"{sys.version_info.major}.{sys.version_info.minor}",
        **{name: version(name) for name in _PACKAGES},
        **plugin_code(given),
    }


def require_agreement(hosts: Sequence[str], claims: Sequence[Claims]) -> None:
    """Both by rank. Rank 0 is the measure."""
    first, faults = claims[0], dict[str, None]()
    for host, own in zip(hosts, claims, strict=True):
        keys = [key for key in {**first, **own} if own.get(key) != first.get(key)]
        if keys:
            told = ", ".join(f"{key} is {own.get(key)}, not {first.get(key)}" for key in keys)
            faults[f"on {host}, {told}"] = None
    if faults:
        more = [f"and {len(faults) - _HOSTS_NAMED} more"] * (len(faults) > _HOSTS_NAMED)
        raise UserError(
            f"the ranks differ from the first, on {hosts[0]}: "
            f"{'; '.join([*list(faults)[:_HOSTS_NAMED], *more])}. "
            "Give every node the same settings, shards and packages"
        )
