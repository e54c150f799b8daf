"""A model folder's config.yaml, and which weights it describes. Imports no torch.

Two files cannot be replaced in one step. While an export is under way, config.yaml therefore
holds the old card too, under `previous`, and the weights' checksum says which card applies.
"""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import pydantic
import yaml

from cmm_dist import plugins
from cmm_dist.config.loader import training_settings
from cmm_dist.config.migration import FORMAT_VERSION, migrate_card, readable_version
from cmm_dist.config.schema import ActConfig, ModelConfig, Positive, Section, SolveDefaults
from cmm_dist.errors import UserError, explained
from cmm_dist.storage.embeddings import file_name
from cmm_dist.storage.hub import Repository, is_on_hub
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.utils.urls import values_without_secrets

CARD, WEIGHTS = "config.yaml", "model.safetensors"
SHIPPED = Path(__file__).parents[1] / "shipped"


Notes = Annotated[dict[str, Any], pydantic.AfterValidator(values_without_secrets)]


def parts_of(task: str, model: ModelConfig, act: ActConfig) -> list[tuple[plugins.Kind, str]]:
    """Return the kind and name of each part that a model needs in order to run."""
    return [
        ("task", task),
        ("mixer", model.mixer),
        ("recursion", model.recursion),
        ("halting", act.halting),
    ]


class Card(Section):
    task: str
    size: Positive
    options: dict[str, Any] = pydantic.Field(default_factory=dict)  # the task's
    plugins: dict[str, str] = pydantic.Field(default_factory=dict)  # by kind of part
    code: dict[str, str] = pydantic.Field(default_factory=dict)  # of those parts
    model: ModelConfig
    halting: str  # the rule's name
    halting_options: dict[str, Any] = pydantic.Field(default_factory=dict)
    solve: SolveDefaults = SolveDefaults()
    training: dict[str, Any] | None = None  # see `training_settings`; None if they are unknown
    notes: Notes = pydantic.Field(default_factory=dict)
    checksum: str  # SHA-256 of model.safetensors
    embeddings: str | None = None  # SHA-256 of the file of puzzle embeddings
    previous: "Card | None" = None

    @property
    def act(self) -> ActConfig:
        return ActConfig.model_validate({"halting": self.halting, "options": self.halting_options})

    def code_now(self) -> dict[str, str]:
        """Return the fingerprints that the model's plugins have today."""
        return plugins.code_of(parts_of(self.task, self.model, self.act))

    def to_yaml(self) -> str:
        optional = ("options", "plugins", "code", "halting_options", "embeddings")
        unused = {key for key in (*optional, "previous") if not getattr(self, key)}
        unused |= {"training"} if self.training is None else set()
        tree = self.model_dump(mode="json", exclude=unused)
        return yaml.safe_dump({"format_version": FORMAT_VERSION} | tree, sort_keys=False)


def shipped_models() -> list[str]:
    return sorted(path.parent.name for path in SHIPPED.glob(f"*/{CARD}"))


def is_model_folder(folder: Path) -> bool:
    return (folder / WEIGHTS).is_file()


def locate_model(model: str | Path) -> Path:
    """The exported folder that a run folder, a model folder, a name or an address stands for."""
    if is_on_hub(model):
        return _fetch_model(model)
    path = Path(model).expanduser()
    run = RunFolder(path)
    if is_model_folder(path):
        return path
    if is_model_folder(run.model):
        return run.model
    if run.is_run():
        raise UserError(f"the run {path} has no model/ yet; it is written with each checkpoint")
    if path == (parent := RunFolder(path.parent)).best and parent.is_run():
        raise UserError(f"{parent.path} has no best/, because {_why_no_best(parent)}")
    if str(model) in shipped_models():
        return SHIPPED / model
    if path.name in (CARD, WEIGHTS) and is_model_folder(path.parent):
        return path.parent
    if path.is_file():
        raise UserError(
            f"{path} is a file, and a model is a folder. If it is an official HRM or TRM "
            f"checkpoint, convert it first: cmm import {path} --out DIR"
        )
    problem = f"has no {WEIGHTS}" if path.is_dir() else "does not exist"
    shipped = ", ".join(shipped_models()) or "this install has none"
    raise UserError(
        f"the model {path} {problem}. Give a run folder, an exported model folder, "
        f"hf://OWNER/NAME or the name of a shipped model ({shipped})"
    )


def _why_no_best(run: RunFolder) -> str:
    if run.config().eval.limit == 0:
        return f"it was trained with eval.limit=0. Its last model is {run.model}"
    if run.facts().get("eval_split", "validation") == "validation":
        return "it has not been evaluated yet"
    return (
        "its shards have no validation split, and a model must not be chosen on test puzzles. "
        f"Use its last model, {run.model}, or build the shards with --validation N"
    )


def _fetch_model(address: str | Path) -> Path:
    repository = Repository.at(address)
    for folder in (repository.path, repository.path / "model"):
        if repository.fetch(folder / CARD) and (weights := repository.fetch(folder / WEIGHTS)):
            if checksum := read_folder(weights.parent)[0].embeddings:
                repository.fetch(folder / file_name(checksum))
            return weights.parent
    raise UserError(
        f"{address} has no {CARD} with {WEIGHTS}. Add the path of a model folder within it, or if "
        f"it holds an official HRM or TRM checkpoint, convert that: cmm import {address} --out DIR"
    )


def _read(path: Path) -> bytes:
    with explained(f"cannot read {path}"):
        return path.read_bytes()


def _from_its_run(folder: Path) -> tuple[str | None, dict[str, Any] | None]:
    """Return the halting rule and the training settings of the run that holds a model folder."""
    if (run := RunFolder(folder.absolute().parent)).is_run():
        with suppress(UserError):
            config = run.config()
            return config.act.halting, training_settings(config)
    return None, None


def _parse(content: bytes, origin: Path) -> Card:
    try:
        tree = yaml.safe_load(content)
    except (yaml.YAMLError, RecursionError, ValueError):
        tree = None
    if not isinstance(tree, dict) or "format_version" not in tree:
        raise UserError(f"{origin} is damaged or is not a model's config; restore it from a copy")
    if readable_version(tree.pop("format_version"), origin) == 1:
        tree = migrate_card(tree, *_from_its_run(origin.parent))
    try:
        return Card.model_validate(tree)
    except pydantic.ValidationError as error:
        raise UserError(f"{origin}: {explain(error)}") from None


def explain(error: pydantic.ValidationError) -> str:
    """One line for all of pydantic's complaints."""
    return "; ".join(
        ": ".join(filter(None, [".".join(map(str, item["loc"])), item["msg"]]))
        for item in error.errors()
    ).replace("Value error, ", "")


def read_folder(folder: Path) -> tuple[Card, bytes]:
    """The card and the verified content of the weights file, even while a run is exporting."""
    failed = None
    while True:
        content = _read(folder / CARD)
        newest = _parse(content, folder / CARD)
        weights = _read(folder / WEIGHTS)
        checksum = hashlib.sha256(weights).hexdigest()
        for card in (newest, newest.previous):
            if card and card.checksum == checksum:
                return card.model_copy(update={"previous": None}), weights
        # An export between the two reads mismatches once; damage mismatches the same way twice.
        if failed == (content, checksum):
            raise UserError(
                f"{folder / WEIGHTS} is damaged: it fails the checksum in {CARD}. "
                "Copy both files again, or export the model anew"
            )
        failed = (content, checksum)
