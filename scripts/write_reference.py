"""Write docs/reference/settings.md and commands.md from the schema and the command-line parsers.

Run it by `make reference` after changing a setting, a built-in part or a flag.
"""

import argparse
import inspect
import json
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from cmm_dist import plugins
from cmm_dist.cli import build_parser
from cmm_dist.config.plugin_options import option_descriptions, option_parameters
from cmm_dist.config.schema import Section, described_settings

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
_NOTICE = "<!-- `make reference` writes this page from the code. Do not edit it by hand. -->"
_SETTINGS = """\
Give a setting as `key=value` on the command line, or in a YAML file. These defaults apply before
any preset, and `null` unsets a setting. A step is an optimizer step. The [tutorial](../tutorial.md)
explains block calls, cycles, segments, restarts and the checker."""
_COMMANDS = (
    "`cmm COMMAND --help` prints the same text. The [settings](settings.md) have their own page."
)
# For each kind of part: its heading, the setting that selects it, and the section of its options.
_PARTS: dict[plugins.Kind, tuple[str, str, str]] = {
    "mixer": ("Mixers", "model.mixer", "model.options"),
    "recursion": ("Update rules", "model.recursion", "model.recursion_options"),
    "halting": ("Halting rules", "act.halting", "act.options"),
    "loss": ("Loss terms", "loss.terms.NAME", "loss.options.{name}"),
    "optimizer": ("Optimizers", "optim.name", "optim.options"),
}


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(" ".join(c.split()).replace("|", r"\|") for c in cells) + " |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def _value(value: Any) -> str:
    """Format a default as a user would write it. A table shows its distinct, nonzero entries."""
    if isinstance(value, Section):
        entries = value.model_dump()
        if len(set(entries.values())) == 1:
            return f"{_value(entries.popitem()[1])} for each"
        return ", ".join(f"`{name}: {entry}`" for name, entry in entries.items() if entry) or "`{}`"
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _choices(annotation: Any) -> Iterator[str]:
    for argument in get_args(annotation):
        yield from [argument] if get_origin(annotation) is Literal else _choices(argument)


def _description(field: Any) -> str:
    """Return a setting's description, with its possible values unless it names them all."""
    names = [f"`{choice}`" for choice in _choices(field.annotation)]
    if all(name in field.description for name in names) or len(names) < 2:
        return field.description
    return f"{field.description} The choices are {', '.join(names[:-1])} and {names[-1]}."


def _parts(kind: plugins.Kind) -> Iterator[str]:
    heading, setting, section = _PARTS[kind]
    summaries, options = [], []
    for name in plugins.BUILT_IN[kind]:
        part = plugins.find(kind, name)
        summaries.append([f"`{name}`", inspect.cleandoc(part.__doc__).partition("\n\n")[0]])
        for option, parameter in option_parameters(kind, part).items():
            key, text = f"`{section.format(name=name)}.{option}`", option_descriptions(part)[option]
            options.append([key, f"`{name}`", _value(parameter.default), text])
    yield f"## {heading}"
    yield _table([f"`{setting}`", "Description"], summaries)
    if options:
        yield _table(["Option", "Part", "Default", "Description"], options)


def settings_page() -> Iterator[str]:
    yield from ("# Settings", _NOTICE, _SETTINGS)
    settings = described_settings().items()
    for section, fields in groupby(settings, key=lambda item: item[0].partition(".")[0]):
        rows = ([f"`{key}`", _value(field.default), _description(field)] for key, field in fields)
        yield f"## {section}"
        yield _table(["Setting", "Default", "Description"], rows)
    for kind in _PARTS:
        yield from _parts(kind)


def _argument(action: argparse.Action) -> list[str]:
    """Return a flag's row. The usage that argparse prints differs between versions of Python."""
    value = "|".join(action.choices or ()) or str(action.metavar or action.dest.upper())
    repeats = " ..." if action.nargs in ("*", "+", argparse.REMAINDER) else ""
    words = [*action.option_strings, *([] if action.nargs == 0 else [value + repeats])]
    return [f"`{' '.join(words)}`", action.help or ""]


def commands_page() -> Iterator[str]:
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    yield from ("# Commands", _NOTICE, _COMMANDS)
    rows = {name: list(map(_argument, p._actions[1:])) for name, p in commands.choices.items()}
    shared = [row for row in rows["train"] if all(row in each for each in rows.values())]
    yield from ("Every command takes these flags.", _table(["Flag", "Description"], shared))
    for name, parser in commands.choices.items():
        yield f"## cmm {name}"
        for paragraph in parser.description.strip().split("\n\n"):
            is_example = paragraph.startswith(" ")
            yield f"```\n{textwrap.dedent(paragraph)}\n```" if is_example else paragraph
        yield "\n".join(["```sh", *map(str.strip, parser.epilog.splitlines()[1:]), "```"])
        yield _table(["Argument", "Description"], (row for row in rows[name] if row not in shared))


def pages() -> dict[str, str]:
    """Return the text of each generated page by its file name."""
    blocks = {"settings.md": settings_page(), "commands.md": commands_page()}
    return {name: "\n\n".join(page) + "\n" for name, page in blocks.items()}


if __name__ == "__main__":
    for file_name, content in pages().items():
        (FOLDER / file_name).write_text(content, encoding="utf-8")
