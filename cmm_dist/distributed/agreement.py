"""Check that all ranks have the same settings, data and software. Imports no torch."""

import hashlib
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cmm_dist import plugins
from cmm_dist.errors import UserError
from cmm_dist.utils.files import sha256_of

Claims = Mapping[str, Any]  # as JSON holds them
_PACKAGES = ("torch", "deepspeed", "accelerate", "webdataset", "numpy")
_HOSTS_NAMED = 4
_ABSENT = "absent"


def plugin_code(names: Iterable[str]) -> dict[str, str]:
    """Return a hash of each loaded plugin's file, whose path may differ from node to node."""
    code: dict[str, str] = {}
    for name in names:
        if file := name if name.endswith(".py") else sys.modules[name].__file__:
            key = f"the code of the plugin {Path(name).name}"  # two folders may each have one
            code[key] = code.get(key, "") + sha256_of(Path(file).expanduser())[:12]
    return code


def software() -> dict[str, str]:
    """Return the packages' versions. Ours is a hash, since two checkouts may share a version."""
    given = list(filter(None, os.environ.get(plugins.VARIABLE, "").split(os.pathsep)))
    plugins.load(given)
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
    """Refuse the start if any rank's claims differ from rank 0's. Both lists are by rank."""
    first, faults = claims[0], dict[str, None]()
    for host, own in zip(hosts, claims, strict=True):
        pairs = {key: (own.get(key, _ABSENT), first.get(key, _ABSENT)) for key in {**first, **own}}
        if told := [f"{key} is {a}, not {b}" for key, (a, b) in pairs.items() if a != b]:
            faults[f"on {host}, {', '.join(told)}"] = None
    if faults:
        more = [f"and {len(faults) - _HOSTS_NAMED} more"] * (len(faults) > _HOSTS_NAMED)
        raise UserError(
            f"the ranks differ from the first, on {hosts[0]}: "
            f"{'; '.join([*list(faults)[:_HOSTS_NAMED], *more])}. Give every node the same "
            "settings, shards and packages"
        )
