"""Write a model folder's README.md for the hub, and copies of its plugins. Imports no torch."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from cmm_dist import __version__
from cmm_dist.storage.card import Card
from cmm_dist.tasks import Task
from cmm_dist.utils.files import write_atomically
from cmm_dist.utils.tabular import markdown, markdown_text

README, PLUGINS = "README.md", "plugins"
_OURS = "<!-- cmm-dist rewrites this with the weights. Remove this line to keep your edits. -->"
_ABOUT_SCORES = ("split", "segments", "puzzles")


def copy_of(folder: Path, origin: str) -> Path:
    """Where a plugin's copy would be. `origin` is a file or a module's name."""
    return folder / PLUGINS / f"{Path(origin).name.removesuffix('.py')}.py"


def _accuracies(card: Card) -> dict[str, float]:
    return {k: v for k, v in card.notes.get("scores", {}).items() if k not in _ABOUT_SCORES}


def _front_matter(card: Card, task: Task) -> str:
    """Return the YAML header that the hub reads. The licence is left for the user to add."""
    tags = ["contraction-mapping-model", "recursive-reasoning", card.task]
    fields: dict[str, Any] = {"library_name": "cmm-dist", "tags": tags}
    if accuracies := _accuracies(card):
        source = str(card.notes.get("source"))
        result = {
            "task": {"type": "other", "name": str(task)},
            "dataset": {"type": card.task, "name": source, "split": card.notes["scores"]["split"]},
            "metrics": [{"type": name, "value": round(v, 6)} for name, v in accuracies.items()],
        }
        fields["model-index"] = [{"name": f"cmm-{card.task}", "results": [result]}]
    return f"---\n{yaml.safe_dump(fields, sort_keys=False, allow_unicode=True)}---"


def _scores(card: Card) -> Iterator[str]:
    if not (accuracies := _accuracies(card)):
        yield "These weights were not scored when they were written. `cmm eval` scores them."
        return
    split, segments, puzzles = (card.notes["scores"][key] for key in _ABOUT_SCORES)
    chosen = " These weights were chosen on the same puzzles." * ("chosen_on" in card.notes)
    yield f"On {puzzles:,.0f} {split} puzzles, after {segments} segments without noise.{chosen}"
    yield markdown([["Score", "%"], *([name, f"{100 * v:.1f}"] for name, v in accuracies.items())])


def _paragraphs(card: Card, task: Task, files: Mapping[str, bytes]) -> Iterator[str]:
    model, notes = card.model, card.notes
    yield _front_matter(card, task)
    yield _OURS
    yield f"# A recursive network for {markdown_text(str(task))}"
    yield markdown_text(task.token_rule)
    yield "## Scores"
    yield from _scores(card)
    yield "## Origin"
    origin = {
        "Trained on": notes.get("source"),
        "Steps": notes.get("step"),
        "Imported from": notes.get("imported_from"),
        "Network": (
            f"mixer {model.mixer}, width {model.hidden_size}, {model.h_cycles} cycles of "
            f"{model.l_cycles} + 1 updates in each segment"
        ),
        "Written by": f"cmm-dist {__version__}",
        "SHA-256 of the weights": card.checksum,
    }
    yield "\n".join(f"- {key}: {markdown_text(str(v))}" for key, v in origin.items() if v)
    yield "## Use"
    yield "MODEL is this folder, or `hf://OWNER/NAME` once it is on the hub."
    yield "```sh\ncmm solve --model MODEL PUZZLES\ncmm export MODEL --onnx model.onnx\n```"
    for plugin in dict.fromkeys(card.plugins.values()):
        parts = " and ".join(kind for kind, own in card.plugins.items() if own == plugin)
        copy = copy_of(Path(), plugin)
        where = f"is in {copy.as_posix()}" if copy.name in files else "is not in this folder"
        yield markdown_text(
            f"The code of its {parts}, {Path(plugin).name}, {where}. Loading the model never runs "
            "it. Read it, and if you trust it, give it to each command with --plugin."
        )


def write_readme(folder: Path, card: Card, task: Task, files: Mapping[str, bytes]) -> None:
    """`files` are the plugins' sources, by name. A README of the user's own is left alone."""
    for name, content in files.items():
        (folder / PLUGINS).mkdir(exist_ok=True)
        write_atomically(folder / PLUGINS / name, content)
    if not (folder / README).exists() or _OURS.encode() in (folder / README).read_bytes():
        text = "\n\n".join(_paragraphs(card, task, files)) + "\n"
        write_atomically(folder / README, text.encode(errors="replace"))
