"""What a sweep consists of, and its record in the sweep's folder: sweep.json."""

import json
from pathlib import Path
from typing import Literal, NamedTuple

import pydantic

from cmm_dist.config.schema import Config, Count, Positive, Section
from cmm_dist.errors import UserError
from cmm_dist.storage.run_folder import FORMAT_VERSION, RunFolder, require_version
from cmm_dist.utils.outputs import OutputFile

RECORD = "sweep.json"
_RECORD_FILE = OutputFile("cmm sweep", rb'\{\s*"format_version": ')


class Scoring(Section):
    """How each finished run is scored: the `score` section of a sweep file."""

    split: Literal["validation", "test"] = "validation"
    limit: Positive | None = 1000
    segments: Positive | None = None  # each model's own default
    dynamics: Count = 64  # the dynamics are measured on this many of the puzzles
    hold: Count = 0  # this many of them go on for sixteen times the segments
    solved_states: Count = 0  # contraction is measured on the solved ones among this many


class Member(Section):
    variant: str
    seed: int
    folder: str  # relative to the sweep's folder, which can therefore be moved

    def __str__(self) -> str:
        return f"{self.variant}, seed {self.seed}"


class Plan(Section):
    members: list[Member]
    score: Scoring | None

    def variants(self) -> dict[str, list[Member]]:
        grouped: dict[str, list[Member]] = {}
        for member in self.members:
            grouped.setdefault(member.variant, []).append(member)
        return grouped


class Job(NamedTuple):
    """A member of the sweep, with its settings."""

    member: Member
    config: Config

    @property
    def run(self) -> RunFolder:
        return RunFolder(self.config.run.dir)

    @property
    def config_file(self) -> Path:
        return self.run.path / "requested.yaml"

    @property
    def log_file(self) -> Path:
        return self.run.path / "train.log"


def is_sweep(folder: Path) -> bool:
    return (folder / RECORD).is_file()


def write_plan(folder: Path, plan: Plan) -> None:
    record = {"format_version": FORMAT_VERSION} | plan.model_dump()
    _RECORD_FILE.write(folder / RECORD, json.dumps(record, indent=2) + "\n")


def read_plan(folder: Path) -> Plan:
    path = folder / RECORD
    try:
        record = dict(json.loads(path.read_bytes()))
        require_version(record, path)
        del record["format_version"]
        if record.get("score"):  # before 0.3.0 no split was recorded, and it was the test split
            record["score"] = {"split": "test"} | record["score"]
        return Plan.model_validate(record)
    except (ValueError, TypeError, pydantic.ValidationError):
        raise UserError(
            f"{path} is damaged; remove it and run `cmm sweep FILE --no-train`"
        ) from None
