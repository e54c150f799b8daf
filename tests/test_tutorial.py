"""The tutorial's local commands work in order, and print what the page shows."""

import re
import shlex
import shutil
from pathlib import Path

from cmm_dist.cli import main, parse_arguments
from tests.ranks import Job

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/tutorial.md").read_text()
# A fast machine finishes before a second progress line is due.
PROGRESS = "step N/N loss N N sample-segments/s N left"


def without_measurements(line):
    """Numbers, the precision and the width of columns differ from one machine to another."""
    line = re.sub(r"\d[\d.,:]*( segments?( of restart \d+)?)?", "N", line)
    return " ".join(re.sub("bfN|fpN", "N", line).split())


def run(arguments, capsys):
    if arguments[0] == "train":  # DeepSpeed needs a process of its own
        result = Job(arguments, ranks=1).finish()
        return result.status, result.output
    status, printed = main(arguments), capsys.readouterr()
    return status, printed.err + printed.out


def test_the_local_commands_print_what_the_tutorial_shows(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples/sudoku4", tmp_path / "examples/sudoku4")
    monkeypatch.chdir(tmp_path)
    steps = re.findall(r"^cmm (.*)\n```\n\n```text\n([^`]*)```", PAGE, re.MULTILINE)
    assert len(steps) == PAGE.count("\ncmm ") == 5

    outputs = {}
    for command, shown in steps:
        arguments = shlex.split(command)
        status, output = run(arguments, capsys)
        outputs[arguments[0]] = output

        assert status == 0, output
        expected, printed = (
            {without_measurements(line) for line in text.splitlines()} for text in (shown, output)
        )
        assert expected - {PROGRESS} <= printed, output

    assert set(steps[0][1].splitlines()) <= set(outputs["shards"].splitlines())
    assert float(re.search(r"^paper +([\d.]+)%", outputs["eval"], re.MULTILINE)[1]) > 70
    assert "<svg" in Path("runs/tutorial/report.html").read_text()


def test_the_cluster_job_gets_valid_arguments():
    check, train = re.findall(r"^sbatch .* slurm/cmm.sbatch (.*)", PAGE, re.MULTILINE)

    assert parse_arguments(shlex.split(check)).command == "check"
    assert parse_arguments(["train", *shlex.split(train)]).config == "demo"
