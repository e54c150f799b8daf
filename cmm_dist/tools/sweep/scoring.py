"""A finished run's score on the test split, kept in its folder as score.json."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmm_dist.data.shards.manifest import read_manifest
from cmm_dist.errors import UserError
from cmm_dist.outputs import OutputFile
from cmm_dist.storage.card import read_folder
from cmm_dist.storage.run_folder import FORMAT_VERSION, RunFolder
from cmm_dist.tools.sweep.plan import Scoring

_FILE = "score.json"
_SCORE = OutputFile("cmm sweep", rb'\{.*"format_version": .*"scoring": ')


def _key(run: RunFolder, scoring: Scoring) -> dict[str, Any]:
    """All that a score depends on."""
    card = read_folder(run.model)[0]
    return {
        **card.code_now(),  # of the plugins that are loaded; a table needs none
        "format_version": FORMAT_VERSION,
        "model": card.checksum,
        "data": run.facts()["data"]["checksum"],
        "scoring": scoring.model_dump(),
    }


def stored_score(run: RunFolder, scoring: Scoring) -> dict[str, Any] | None:
    """`test` (accuracies) and `dynamics` (a row a segment), unless they are missing or stale."""
    with suppress(OSError, ValueError, KeyError, TypeError, UserError):
        stored = json.loads((run.path / _FILE).read_bytes())
        stored["scoring"] = Scoring(**stored["scoring"]).model_dump()  # with later keys
        if all(stored[name] == value for name, value in _key(run, scoring).items()):
            return {"test": stored["test"], "dynamics": stored["dynamics"]}
    return None


def score_run(run: RunFolder, shards: Path, scoring: Scoring) -> None:
    """The last weights, not the best: those may have been chosen on the test split."""
    from cmm_dist.tools.sweep.measure import measure  # torch takes seconds to import

    key = _key(run, scoring)
    _SCORE.check(run.path / _FILE)
    if read_manifest(shards).checksum != key["data"]:
        raise UserError(f"{shards} now holds other shards than {run.path} trained on")
    score = key | measure(run.model, shards, scoring)
    _SCORE.write(run.path / _FILE, json.dumps(score) + "\n")
