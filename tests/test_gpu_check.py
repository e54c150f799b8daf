"""`make gpu-check`, as far as a CPU can run it."""

import json
import shlex
import sys

import pytest
import torch

from benchmarks.gpu_check import parts
from benchmarks.gpu_check.runner import main
from benchmarks.turns import Worker

# Speaks the rival's protocol, and claims half a second for each step.
RIVAL = """
import json, sys
print("a line that is not a reply")
for line in sys.stdin:
    print(json.dumps({"seconds": [0.5] * int(line)}), flush=True)
"""
WITH_RIVAL = ["--rival", shlex.join([sys.executable, "-c", RIVAL])]


def check(folder, *words):
    status = main(["--device=cpu", f"--out={folder / 'out.json'}", *words])
    return status, json.loads((folder / "out.json").read_text())["parts"]


def test_with_no_gpu_it_says_so_and_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.chdir(tmp_path)

    assert main([]) == 2
    assert "finds no GPU" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_part_that_fails_is_recorded_and_the_others_still_run(tmp_path, monkeypatch):
    def crashing(machine):
        yield machine.python("no_such_module")

    monkeypatch.setitem(parts.PARTS, "check", crashing)

    status, found = check(tmp_path, "--only", "check", "rival-maze_128", *WITH_RIVAL)

    assert status == 1 and "No module named no_such_module" in found["check"]["problems"][0]
    assert found["rival-maze_128"]["status"] == "ok"
    assert found["rival-maze_128"]["segment_seconds"] == 0.5


def test_parts_are_timed_only_after_all_others_have_ended(tmp_path, monkeypatch):
    events = []

    def timed(_):
        events.append("warm")
        yield None
        events.append("timed")
        yield {"summary": ""}

    def untimed(_):
        events.append("untimed")
        yield {"summary": ""}

    monkeypatch.setitem(parts.PARTS, "16gb", timed)
    monkeypatch.setitem(parts.PARTS, "check", untimed)

    for jobs in (1, 2):
        assert check(tmp_path, "--only", "16gb", "check", f"--jobs={jobs}")[0] == 0
        assert len(events) == 3 and events[-1] == "timed"
        events.clear()


def test_it_does_not_replace_a_file_of_the_users(tmp_path):
    (tmp_path / "mine.json").write_text("{}")

    assert main(["--device=cpu", f"--out={tmp_path / 'mine.json'}"]) == 2
    assert (tmp_path / "mine.json").read_text() == "{}"


@pytest.mark.parametrize(
    ("program", "cause"),
    [("echo out of memory >&2", "ended early:\nout of memory"), ("sleep 60", "no reply in 0.5 s")],
)
def test_a_trainer_that_dies_or_hangs_is_an_error_that_says_which(program, cause):
    with pytest.raises(RuntimeError, match=cause):
        Worker(["sh", "-c", program], timeout=0.5)


@pytest.mark.slow
def test_every_part_passes_at_toy_size(tmp_path):
    status, found = check(tmp_path, *WITH_RIVAL)

    assert {name: part["status"] for name, part in found.items()} == dict.fromkeys(
        parts.PARTS, "ok"
    ), found
    assert status == 0 and all(found[f"zero{stage}"]["bit_for_bit"] for stage in range(4))
    ours = found["maze_128"]["step_seconds"] / found["maze_128"]["segments_per_step"]
    assert found["rival-maze_128"]["our_speedup"] == pytest.approx(0.5 / ours)
