"""The generated reference matches the code, and describes every setting and flag."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from cmm_dist import plugins
from cmm_dist.cli import build_parser, parse_arguments
from cmm_dist.config.loader import settings_of
from cmm_dist.config.schema import Config

ROOT = Path(__file__).parents[1]
PAGES = ["settings.md", "commands.md"]


def page(name):
    return (ROOT / "docs" / "reference" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", PAGES)
def test_a_generated_page_is_up_to_date(name):
    generated = runpy.run_path(str(ROOT / "scripts" / "write_reference.py"))["pages"]()

    assert page(name) == generated[name], "run `make reference`"


def test_every_setting_and_built_in_part_is_listed():
    keys = {re.sub(r"(terms|priority)\.\w+$", r"\1", key) for key in settings_of(Config())}
    parts = [name for kind, names in plugins.BUILT_IN.items() if kind != "task" for name in names]
    options = ["optim.options.ns_steps", "act.options.below", "loss.options.rest_z.floor"]
    listed = re.findall(r"^\| `(.+?)` \|", page("settings.md"), re.MULTILINE)

    assert {*keys, *parts, *options} - set(listed) == set()


@pytest.mark.parametrize("name", PAGES)
def test_every_description_is_a_sentence(name):
    rows = re.findall(r"^\| `.* \| (.*) \|$", page(name), re.MULTILINE)
    descriptions = [text for text in rows if text != "Description"]

    assert len(descriptions) > 100
    assert [text for text in descriptions if not re.fullmatch(r"[A-Z`]\S* .+\.", text)] == []


def test_each_commands_help_has_an_example_that_parses():
    (commands,) = build_parser()._subparsers._group_actions

    assert len(commands.choices) == 13
    for name, parser in commands.choices.items():
        example = parser.epilog.splitlines()[1]
        assert parse_arguments(shlex.split(example.split("cmm ", 1)[1])).command == name
