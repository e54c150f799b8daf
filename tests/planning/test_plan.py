"""The planner's figures against what real ranks allocate, compute and send."""

import json
import os
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch.profiler import profile
from torch.utils._python_dispatch import TorchDispatchMode

from cmm_dist import plugins
from cmm_dist.cli import main
from cmm_dist.config.loader import load_config, presets
from cmm_dist.config.slots import lay_out
from cmm_dist.tasks import get_task
from cmm_dist.tools.plan.estimate import Estimator
from cmm_dist.tools.plan.gpus import GPUS, gpu_called
from cmm_dist.tools.plan.plan import benchmark_task
from cmm_dist.training import loop
from cmm_dist.training.trainer import Trainer
from tests import runs
from tests.ranks import Job

ONE_STEP = ["train.max_steps=2", "train.segments_per_batch=1", "train.segments_per_step=1"]
PLAIN = ["engine.precision=fp32", "engine.compile=false", "eval.limit=0"]


def plan(capsys, *arguments):
    capsys.readouterr()
    assert main(["plan", "--json", *arguments]) == 0
    return json.loads(capsys.readouterr().out)


def record_peak_memory(result, rank):
    """The allocator's own count, from before the network is built to the end of two steps."""
    real = loop.build_trainer

    def build(*arguments):
        with profile(profile_memory=True) as profiler:
            trainer, _ = real(*arguments)
            for _ in range(2):
                trainer.step(bool, float)
        events = profiler.profiler.kineto_results.events()
        changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
        result.write_text(str(int(torch.tensor([size for _, size in changes]).cumsum(0).max())))
        os._exit(0)

    loop.build_trainer = build


@pytest.fixture(scope="module")
def full_size_shards(tmp_path_factory):
    folder = tmp_path_factory.mktemp("full")
    for task in ("sudoku", "maze"):
        sizes = ["--count=4", "--test-count=1", "--augment=1"]
        assert (
            main(["shards", "--generate", f"--task={task}", *sizes, f"--out={folder / task}"]) == 0
        )
    return folder


@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize(
    ("preset", "slots"),
    [
        ("sudoku_128", 4),
        pytest.param("sudoku_512", 4, marks=pytest.mark.slow),
        pytest.param("maze_128", 2, marks=pytest.mark.slow),
    ],
)
def test_memory_is_within_15_percent_of_the_measured_peak(
    full_size_shards, tmp_path, capsys, preset, slots, checkpointing
):
    settings = [f"--config={preset}", f"data.path={full_size_shards / preset.split('_')[0]}"]
    settings += [f"train.batch_size={slots}", f"engine.activation_checkpointing={checkpointing}"]
    settings += ["loss.balance.enabled=true", "loss.balance.every=1"]  # such steps need the most
    settings += [*ONE_STEP, *PLAIN, f"run.dir={tmp_path / 'run'}"]
    result = Job(["train", *settings], 1, partial(record_peak_memory, tmp_path / "peak")).finish()
    assert result.status == 0, result.output

    planned, measured = plan(capsys, *settings)["memory_bytes"], (tmp_path / "peak").read_text()

    print(f"planned/measured: {planned['total'] / int(measured):.3f}")
    assert planned["total"] == pytest.approx(int(measured), rel=0.15)


class Collectives(TorchDispatchMode):
    """Bytes that this rank sends if each collective runs as a ring."""

    def __init__(self):
        super().__init__()
        self.sent = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "c10d":
            ranks = dist.get_world_size()
            # Which argument is this rank's contribution, and how often a ring passes it on.
            rings = {
                "allreduce": (0, 2),
                "allgather": (1, ranks),
                "reduce_scatter": (1, 1),
                "broadcast": (0, 1),
            }
            ((position, factor),) = [ring for kind, ring in rings.items() if kind in func.__name__]
            size = sum(t.nbytes for t in torch.utils._pytree.tree_leaves(args[position]))
            self.sent.append(size * factor * (ranks - 1) / ranks)
        return func(*args, **(kwargs or {}))


def record_bytes(result, rank):
    real = Trainer.step

    def step(*arguments):
        with Collectives() as counter:
            report = real(*arguments)
        if rank == 0:
            result.write_text(json.dumps(counter.sent))
        return report

    Trainer.step = step


@pytest.mark.parametrize(
    ("stage", "ranks", "group"), [(0, 2, "null"), (0, 2, 16), (1, 3, "null"), (2, 2, 4), (3, 2, 4)]
)
def test_traffic_is_within_10_percent_of_the_counted_bytes(
    tiny_shards, tmp_path, capsys, stage, ranks, group
):
    settings = [f"engine.zero_stage={stage}", f"loss.repulsion_group={group}"]
    settings += ["train.batch_size=32", "train.max_steps=3", "eval.limit=0"]
    settings += ["loss.balance.enabled=true", "loss.balance.every=1"]
    plant = partial(record_bytes, tmp_path / "sent")
    runs.train(tiny_shards, tmp_path / "run", *settings, ranks=ranks, prepare=plant)

    sent = json.loads((tmp_path / "sent").read_text())
    planned = plan(capsys, f"--ranks={ranks}", f"--config={tmp_path / 'run/config.yaml'}")

    print(f"planned/counted: {planned['bytes_sent_per_step']['total'] / sum(sent):.3f}", len(sent))
    assert planned["bytes_sent_per_step"]["total"] == pytest.approx(sum(sent), rel=0.1)
    if stage == 0:
        # Gradients, AlgGradNorm and metrics once a step; x and z_H in each of three segments.
        assert len(sent) == planned["collectives_per_step"] == (9 if group == "null" else 3)


def test_flops_are_those_of_the_matrix_products():
    config = load_config("trm_sudoku", ["train.batch_size=2"])
    estimator = Estimator(config, get_task("sudoku", 9), "fp16")
    block = 2 * 3 * (97 * 512 * 1536 + 512 * 97 * 512)

    trace = estimator.trace(lay_out(config, 1))

    # 21 calls forward and 7 backward, at twice the cost, of two blocks each.
    assert estimator.flops_per_slot(trace) == pytest.approx(35 * 2 * block, rel=0.01)


@pytest.mark.parametrize(
    "preset", [p for p in presets() if load_config(p).data.task in (None, *plugins.names("task"))]
)
def test_every_preset_fits_one_t4(preset):
    config = load_config(preset)
    estimator = Estimator(config, benchmark_task(config), "fp16")

    assert estimator.memory(1).with_overhead < min(16e9, GPUS["t4"].memory)
    tasks = {
        "groups": "groups of up to 81 cells and 9 values",
        "maze": "30x30 maze",
        "arc": "30x30 ARC",
        "": "9x9 Sudoku",
    }
    assert str(estimator.task) == next(task for word, task in tasks.items() if word in preset)


@pytest.mark.parametrize(
    "change",
    [
        ["--config=sudoku_128", "train.batch_size=12000"],
        ["--config=trm_sudoku", "train.micro_batch_size=null"],
    ],
)
def test_a_run_that_does_not_fit_is_told_settings_that_do(change, capsys):
    settings = ["--task=sudoku", "--gpu=t4", *change]
    planned = plan(capsys, *settings)
    assert not planned["fits"]

    assert plan(capsys, *settings, *planned["advice"][0].split()[3:])["fits"]
    assert [row["ranks"] for row in planned["scaling"]] == [1, 2, 4, 8, 16, 32, 64, 128, 256]


def estimator_of(*settings, preset="sudoku_512"):
    return Estimator(load_config(preset, list(settings)), get_task("sudoku", 9), "fp16")


def test_repulsion_groups_keep_sudoku_512_under_160_mb_on_32_ranks():
    grouped, _ = estimator_of("loss.repulsion_group=4").traffic(32)
    whole, _ = estimator_of("loss.repulsion_group=null").traffic(32)

    assert grouped.repulsion == 0 and sum(grouped) <= 160e6
    assert whole.repulsion == pytest.approx(64 * 31 * 8 * 97 * 512 * 2, rel=0.01)


def test_balancing_every_nth_step_sends_an_nth():
    each, sixteenth = (
        estimator_of("loss.balance.enabled=true", f"loss.balance.every={n}").traffic(2)[0].balance
        for n in (1, 16)
    )

    assert each == 16 * sixteenth == len(estimator_of().config.loss.active) * 4 * 512 * 1536


def test_a_strided_term_costs_the_flops_of_its_share_of_the_slots():
    def flops(stride):
        shallow = ["model.h_cycles=1", "model.l_cycles=1", "train.batch_size=16"]
        estimator = estimator_of(*shallow, f"loss.aux_stride={stride}", "loss.terms.equil_x=0")
        return estimator.trace(lay_out(estimator.config, 1)).uncompiled.segment.flops / 16

    # equil_z is one call of two blocks: forward, again for checkpointing, and twice backward.
    block = 2 * 3 * (97 * 512 * 1536 + 512 * 97 * 512)
    assert flops(1) - flops(8) == pytest.approx(7 / 8 * 4 * 2 * block, rel=0.01)


def test_time_counts_memory_traffic_and_at_few_slots_launches(capsys):
    planned = plan(capsys, "--config=sudoku_128", "--task=sudoku", "--gpu=t4", "--latency-us=0")

    compiled, uncompiled = planned["computing_per_step"].values()
    alone, *_, most = planned["scaling"]
    assert alone["seconds_per_step_uncompiled"] > uncompiled["elementwise_bytes"] / 320e9 > 7
    assert compiled["elementwise_bytes"] < uncompiled["elementwise_bytes"] / 3
    assert (
        most["seconds_per_step"] >= compiled["launches"] * 10e-6 > alone["seconds_per_step"] / 256
    )
    assert compiled["unaligned_flops"] < 0.01 * compiled["flops"]


def test_a_gpu_is_taken_by_its_name_or_by_its_figures(capsys):
    def on(*gpu):
        return plan(capsys, "--config=demo", "--task=sudoku", "--launch-us=0", "--gpu", *gpu)

    sheet = ["--memory-gb=40", "--memory-gbps=1555", "--tflops=312"]
    named, described = on("A100"), on("mine", *sheet)
    small = on("RTX 4090", "--memory-gb=0.5")

    assert named["precision"] == "bf16" and named["gpu_bytes"] == 40 * 2**30
    assert named["scaling"] == described["scaling"] != small["scaling"]
    assert named["fits"] and not small["fits"]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("--gpu=a100-80gb --tflops=312", "or describe it with --memory-gb, --memory-gbps"),
        ("--gpu=t4 --tflops=0", "--tflops must be positive"),
        ("--gpu=t4 engine.precision=bf16", "a T4 has no bf16"),
    ],
)
def test_a_gpu_that_is_not_told_in_full_is_refused(capsys, words, complaint):
    assert main(["plan", "--config=demo", *words.split()]) == 2
    assert complaint in capsys.readouterr().err


def test_a_drivers_name_for_a_gpu_finds_that_gpu_and_no_namesake():
    names = {"Tesla V100-SXM2-16GB": "v100", "NVIDIA A100-PCIE-40GB": "a100", "NVIDIA A10": "a10"}
    names |= {"NVIDIA GeForce RTX 4090": "rtx4090", "NVIDIA L40S": None, "NVIDIA T400": None}

    assert {name: gpu_called(name) for name in names} == names


def test_the_sizes_come_from_the_shards(tiny_shards, capsys):
    planned = plan(capsys, "--config=demo", f"data.path={tiny_shards}")

    assert planned["task"] == "4x4 Sudoku"
    assert main(["plan", "--config=demo", "--task=chess"]) == 2
    assert "unknown task 'chess'" in capsys.readouterr().err
