"""Work that cannot fit in memory is refused before it starts, on every way into a model."""

import json

import psutil
import pytest
import torch

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.errors import UserError
from cmm_dist.evaluation import memory
from cmm_dist.evaluation.model import Model
from cmm_dist.evaluation.runtime import unroll
from cmm_dist.model.meter import Meter
from tests.evaluation.stand_ins import make_puzzles, tiny_network, write_csv

CPU, GB = torch.device("cpu"), 10**9
PUZZLES = make_puzzles(8)


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Writes a tree of cgroups, as the kernel shows it."""
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return write


def leave(cgroups, free):
    cgroups({"own": "0::/", "memory.max": free, "memory.stat": "anon 0"})


@pytest.mark.parametrize("command", [["solve"], ["eval", "groups"], ["scaling", "groups"]])
def test_the_largest_puzzle_of_groups_is_refused_at_once(tmp_path, cgroups, capsys, command):
    cells = torch.arange(10_000).view(100, 100)
    puzzle = {"values": 100, "input": [0] * 10_000, "groups": cells.tolist() + cells.T.tolist()}
    (tmp_path / "large.json").write_text(json.dumps(puzzle))
    leave(cgroups, GB)
    out = [f"--out={tmp_path / 'out'}"] * ("scaling" in command)

    assert main([*command, str(tmp_path / "large.json"), *out]) == 2

    said = capsys.readouterr().err
    assert "one puzzle of groups of up to 10,000 cells" in said and "1.0 GB are free" in said


def test_each_method_of_a_model_refuses_too(tmp_path, cgroups):
    model, data = Model(tiny_network()), write_csv(tmp_path / "a.csv", PUZZLES)
    leave(cgroups, 1000)

    for method in (model.solve, model.logits, model.states, model.start):
        with pytest.raises(UserError, match="needs about"):
            method(PUZZLES.inputs)
    with pytest.raises(UserError, match="needs about"):
        cmm_dist.evaluate(model, data)
    leave(cgroups, 10**7)
    with pytest.raises(UserError, match=r"the result needs about 8\.7 GB"):
        model.states(PUZZLES.inputs, 10**6)  # 2 states x 8 puzzles x 17 tokens x 8 wide x 4 bytes


def test_the_batch_size_that_a_refusal_suggests_works(tmp_path, cgroups):
    model, data = Model(tiny_network()), write_csv(tmp_path / "a.csv", PUZZLES)
    leave(cgroups, memory.peak_bytes(model.recursion(), 8))

    with pytest.raises(UserError, match="use --batch-size 4 or less"):
        cmm_dist.evaluate(model, data)
    assert cmm_dist.evaluate(model, data, batch_size=3, segments=1)["puzzles"] == 8


@pytest.mark.parametrize("mixer", ["mlp", "attention", "groups"])
def test_the_estimate_is_the_peak_of_the_real_tensors(mixer):
    recursion = Model(tiny_network(mixer=mixer, h_cycles=3), precision="fp32").recursion()

    with Meter(recursion.parameters.values()) as meter:
        segments = unroll(recursion, torch.tensor(PUZZLES.inputs).long())
        next(segments), next(segments)

    assert memory.peak_bytes(recursion, 8) == pytest.approx(meter.peak, rel=0.1)


@pytest.mark.parametrize(
    "files",
    [
        {"own": "0::/job/step", "job/step/memory.max": "max", "job/memory.max": 3000}
        | {"job/memory.stat": "anon 1000\nfile 1900"},
        {"own": "5:cpu:/\n4:memory:/job", "memory/job/memory.limit_in_bytes": 3000}
        | {"memory/job/memory.stat": "total_cache 1900\ntotal_rss 1000"},
    ],
    ids=["version 2", "version 1"],
)
def test_a_jobs_limit_counts_and_its_cached_files_do_not(cgroups, files):
    cgroups(files)

    assert memory.free_memory(CPU) == 2000


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces ulimit -v")
def test_a_cap_on_the_address_space_counts():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    room = GB // 4 + memory._THREAD_BYTES * (torch.get_num_threads() - 1)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + room, before[1]))
    try:
        free = memory.free_memory(CPU)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)

    assert free == pytest.approx(GB / 4, rel=0.05)
