"""The docs' commands, settings, functions and links exist."""

import pkgutil
import re
import shlex
from pathlib import Path
from string import Template

import pytest

import cmm_dist
from cmm_dist.cli import parse_arguments
from cmm_dist.config.loader import load_config, presets
from cmm_dist.config.slots import lay_out

ROOT = Path(__file__).parents[1]
PATTERNS = ["README.md", "CHANGELOG.md", "docs/**/*.md", "cmm_dist/shipped/*/README.md"]
PAGES = [path for pattern in PATTERNS for path in sorted(ROOT.glob(pattern))]


def page(name):
    return (ROOT / "docs" / name).read_text()


def test_every_row_of_the_papers_tables_resolves_to_a_run_of_its_own():
    text = page("reference/paper-tables.md")
    tables = text.split("\n## ")[1:]
    commands = [re.findall(r"\| `([-$].*)` \|", table) for table in tables]
    variables = dict(re.findall(r'^(\w+)="(.*)"$', text, re.MULTILINE))
    configs = []
    for command in (command for table in commands for command in table):
        args = parse_arguments(["train", *Template(command).substitute(variables).split()])
        configs.append(load_config(args.config, args.overrides))
        lay_out(configs[-1], ranks=8)

    assert [len(table) for table in commands] == [5, 3, 3, 16, 6, 14, 5, 3, 12, 5, 1]
    assert len({config.run.dir for config in configs}) == len(configs)


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [("method.md", "## Equations", "## The objective"), ("training-step.md", "## ", "## Rules")],
)
def test_the_guides_to_the_code_name_functions_that_exist(name, start, end):
    text = page(name).split(start, 1)[1].split(end)[0]
    dotted = re.findall(r"`(\w+\.[\w.]+)`", text)
    functions = [name for name in dotted if not name.startswith(("train.", "loss."))]

    assert len(functions) > 20
    for function in functions:
        assert callable(pkgutil.resolve_name(f"cmm_dist.{function}"))


def test_every_preset_is_documented():
    assert [name for name in presets() if f"`{name}`" not in page("training.md")] == []


def anchors(path):
    """The names that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(path):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", path.read_text()):
        target = path.parent / file if file else path

        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_links_to_every_page():
    readme = (ROOT / "README.md").read_text()
    pages = [path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md")]

    assert [name for name in pages if f"]({name})" not in readme] == []


def test_the_python_page_describes_everything_that_the_package_exports():
    names = set(cmm_dist.__all__) - {"__version__"}

    assert [name for name in names if f"`{name}(" not in page("python.md")] == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_the_commands_in_examples_have_valid_flags(path):
    blocks = re.findall(r"^```(?:sh|bash)\n(.*?)^```", path.read_text(), re.MULTILINE | re.DOTALL)

    for command in re.findall(r"^cmm (.*)", "".join(blocks).replace("\\\n", ""), re.MULTILINE):
        words = shlex.split(re.split(r" [|>] ", command)[0], comments=True)
        assert parse_arguments(words).command == words[0]
