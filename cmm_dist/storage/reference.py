"""The evaluations of the run that `run.compare_with` names, to set beside a run's own."""

from typing import Any

from cmm_dist.storage.card import SHIPPED
from cmm_dist.storage.run_folder import RunFolder


def reference_rows(name: str | None) -> list[dict[str, Any]]:
    """Return the evaluations of a run or of a shipped model's run, or none if there are none."""
    rows = (RunFolder(name).metrics() or RunFolder(SHIPPED / name).metrics()) if name else []
    return [row for row in rows if "eval/exact" in row]
