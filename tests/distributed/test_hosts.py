"""Ranks on separate hosts, with addresses and disks of their own."""

import json
import os
import re
import shutil
from functools import partial
from importlib.metadata import version

import cmm_dist
from cmm_dist.cli import main
from cmm_dist.distributed import agreement, meeting, network, world
from cmm_dist.storage.run_folder import RunFolder
from cmm_dist.training.trainer import Trainer
from tests import runs
from tests.distributed.hosts import TRAIN, furnish, run_on


def succeeds(result):
    assert not any(result.statuses) and None not in result.statuses, result.output
    return result


def refusal(result, status=2):
    """Every host ends by itself, and says the same."""
    assert result.statuses == [status] * len(result.statuses), result.output
    causes = {re.sub(r"rank \d on host\d: ", "", error) for error in result.errors}
    assert len(result.errors) == len(result.statuses) and len(causes) == 1
    assert "Traceback" not in result.output
    return result.errors[0]


def test_a_run_whose_folder_is_on_the_first_host_alone_resumes_bit_for_bit(
    hosts, tiny_shards, tmp_path
):
    furnish(hosts, tiny_shards, "run.eval_every=3")
    runs.train(tiny_shards, tmp_path / "whole", "run.eval_every=3")

    succeeds(run_on(hosts, [*TRAIN, "train.max_steps=3"]))
    result = succeeds(run_on(hosts))

    assert "resuming from" in result.output and not (hosts[1].folder / "run").exists()
    runs.assert_identical(hosts[0].folder / "run", tmp_path / "whole")


def test_only_the_first_host_needs_the_model_that_a_run_starts_from(hosts, tiny_shards, tmp_path):
    runs.train(tiny_shards, first := hosts[0].folder / "first", "train.max_steps=1", ranks=1)
    furnish(hosts, tiny_shards, "run.init_from=first", "train.max_steps=2")
    runs.train(tiny_shards, tmp_path / "whole", f"run.init_from={first}", "train.max_steps=2")

    succeeds(run_on(hosts))

    runs.assert_identical(hosts[0].folder / "run", tmp_path / "whole")


def _host_name_for_the_first_host(rank):
    if rank < 2:
        os.environ["MASTER_ADDR"] = "host1"  # which to that host is 127.0.1.1


def test_hosts_with_a_second_network_and_unlike_numbers_of_ranks_find_each_other(
    hosts, tiny_shards
):
    first, second = hosts
    for host in hosts:
        host.shell("ip link add docker0 type bridge; ip addr add 10.9.0.1/24 dev docker0")
        host.shell("ip link set docker0 up")
    furnish(hosts, tiny_shards, "train.max_steps=1")

    succeeds(run_on([first, first, second], prepare=_host_name_for_the_first_host))

    assert RunFolder(first.folder / "run").facts()["world_size"] == 3


def _another_torch(rank):
    real = agreement.version
    agreement.version = lambda name: "2.99.0" if rank and name == "torch" else real(name)


def test_a_host_with_other_settings_shards_or_packages_is_named_with_each(hosts, tiny_shards):
    for host in hosts:
        (host.folder / "mine.py").write_text(f"NAME = {host.name!r}")
    furnish(hosts[:1], tiny_shards, "plugins=mine.py")
    furnish(
        hosts[1:],
        None,
        "plugins=./mine.py",
        "optim.lr=0.1",
        "engine.threads=1",
        "run.dir=elsewhere",
    )
    sizes = ["--size=4", "--count=9", "--test-count=3"]
    main(["shards", "--generate", *sizes, f"--out={hosts[1].folder / 'shards'}"])

    message = refusal(run_on(hosts, prepare=_another_torch))

    assert "on host2, optim.lr is 0.1, not 0.001, the code of the plugin mine.py is" in message
    assert "the checksum of data.path is" in message
    assert f"torch is 2.99.0, not {version('torch')}." in message
    assert "threads" not in message and "run.dir" not in message
    assert not (hosts[0].folder / "run").exists()


def test_a_damaged_shard_on_the_second_host_stops_both_before_any_work(hosts, tiny_shards):
    furnish(hosts, tiny_shards)
    shard = hosts[1].folder / "shards/train-000000.tar"
    shard.write_bytes(shard.read_bytes()[:-1] + b"x")

    message = refusal(run_on(hosts))

    assert "rank 1 on host2: shard shards/train-000000.tar was altered" in message
    assert not (hosts[0].folder / "run").exists()


def _in_step_3(fault, rank):
    real = Trainer.step

    def step(trainer, *arguments):
        if rank and trainer.progress.step == 2:
            if fault == "a bug":
                raise ZeroDivisionError("planted")
            trainer.network.ends.head.data[0, 0] += 1e-6
        return real(trainer, *arguments)

    Trainer.step = step


def test_weights_that_have_drifted_apart_are_not_saved(hosts, tiny_shards):
    furnish(hosts, tiny_shards, "run.checkpoint_every=2")

    message = refusal(run_on(hosts, prepare=partial(_in_step_3, "drift")), status=1)

    assert "at step 4 the weights of rank 1 on host2 differ" in message
    assert RunFolder(hosts[0].folder / "run").checkpoints()[-1].name == "step-00000002"


def test_the_first_host_tells_the_error_of_the_second_and_not_of_a_lost_peer(hosts, tiny_shards):
    furnish(hosts, tiny_shards)

    result = run_on(hosts, prepare=partial(_in_step_3, "a bug"))

    assert result.statuses == [1, 1] and "lost contact" not in result.output
    assert result.output.count("ZeroDivisionError: planted") == 2


def _impatient(rank):
    world._LEAST_PATIENCE_S, meeting._ROLL_CALL_S, network._CONNECT_WITHIN_S = 0, 0.2, 0.2


def test_hosts_that_cannot_reach_each_other_each_say_what_they_tried(hosts, tiny_shards):
    furnish(hosts, tiny_shards, "engine.timeout_seconds=1")
    hosts[1].plug(False)

    result = run_on(hosts, prepare=_impatient, MASTER_PORT="29500")

    assert result.statuses == [1, 1] and len(result.output.splitlines()) == 2, result.output
    first, second = sorted(result.errors)
    assert "no rank 1 came to 10.0.0.1:29500" in first
    assert "cannot reach the first node at 10.0.0.1:29500" in second and "firewall" in second


def _naming(interface, rank):
    os.environ["GLOO_SOCKET_IFNAME"] = interface


def test_an_interface_that_the_user_names_is_used_or_refused(hosts, tiny_shards):
    furnish(hosts, tiny_shards)

    message = refusal(run_on(hosts, prepare=partial(_naming, "ib0")))

    assert "GLOO_SOCKET_IFNAME=ib0, but this node has only lo, eth0" in message


def test_only_the_first_host_needs_the_model_and_the_puzzles_of_an_evaluation(hosts, tiny_shards):
    model, shards = hosts[0].folder / "model", hosts[0].folder / "shards"
    runs.train(shutil.copytree(tiny_shards, shards), model, "train.max_steps=1", ranks=1)
    flags = ["--batch-size=4", "--segments=2", "--precision=fp32", "--json"]

    report = json.loads(succeeds(run_on(hosts, ["eval", "model", "shards", *flags])).output)

    alone = cmm_dist.evaluate(model, shards, batch_size=4, segments=2, precision="fp32")
    assert report["puzzles"] == 30 and report["scores"] == json.loads(json.dumps(alone["scores"]))
