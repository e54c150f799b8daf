"""The docs' commands, settings, functions and links exist."""

import pkgutil
import re
from pathlib import Path
from string import Template

import pytest

import cmm_dist
from cmm_dist.cli import parse_arguments
from cmm_dist.config.loader import load_config, presets
from cmm_dist.config.slots import lay_out

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text()


def test_every_row_of_the_papers_tables_resolves_to_a_run_of_its_own():
    tables = page("paper-tables.md").split("\n## ")[1:]
    commands = [re.findall(r"\| `([-$].*)` \|", table) for table in tables]
    variables = dict(re.findall(r'^(\w+)="(.*)"$', page("paper-tables.md"), re.MULTILINE))
    configs = []
    for command in (command for table in commands for command in table):
        args = parse_arguments(["train", *Template(command).substitute(variables).split()])
        configs.append(load_config(args.config, args.overrides))
        lay_out(configs[-1], ranks=8)

    assert [len(table) for table in commands] == [5, 3, 3, 16, 6, 14, 5, 3, 12, 5, 1]
    assert len({config.run.dir for config in configs}) == len(configs)


def test_the_method_page_names_functions_that_exist():
    equations = page("method.md").split("## Equations")[1].split("\n## ")[0]
    names = re.findall(r"`(\w+\.[\w.]+)`", equations)

    assert len(names) > 20
    for name in names:
        assert callable(pkgutil.resolve_name(f"cmm_dist.{name}"))


def test_every_preset_is_documented():
    assert [name for name in presets() if f"`{name}`" not in page("training.md")] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_to_files(path):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", path.read_text())

    assert [target for target in targets if not (path.parent / target).exists()] == []


def test_the_python_page_describes_everything_that_the_package_exports():
    names = set(cmm_dist.__all__) - {"__version__"}

    assert [name for name in names if f"`{name}(" not in page("python.md")] == []
