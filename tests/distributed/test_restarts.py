"""The documented command on separate hosts, where Accelerate's restarts carry a run on."""

import pytest

from cmm_dist.storage.run_folder import RunFolder
from tests import runs
from tests.distributed.hosts import Launcher, furnish, slow_down, speed_up
from tests.ranks import wait_until

SETTINGS = ("train.max_steps=24", "run.checkpoint_every=2", "engine.timeout_seconds=20")


@pytest.fixture
def launch():
    started = []

    def start(*arguments):
        started.append(Launcher(*arguments))
        return started[-1]

    yield start
    for launcher in started:
        launcher.kill()


def wait_for(condition, launchers):
    wait_until(lambda: condition() or any(each.process.poll() is not None for each in launchers))
    assert condition(), "\n".join(each.log for each in launchers)


def statuses(launchers):
    return [each.process.wait(400) for each in launchers]


def wait_for_a_new_checkpoint(run, launchers):
    before = run.checkpoints()[-1:]
    wait_for(lambda: run.checkpoints()[-1:] != before, launchers)


def cut_the_link(host, launchers):
    """Until every rank has given up."""
    ranks = [each.rank() for each in launchers]
    host.plug(False)
    wait_for(lambda: not any(rank.is_running() for rank in ranks), launchers)
    host.plug(True)


def test_a_run_goes_on_after_its_link_was_cut_and_ends_bit_for_bit(
    hosts, launch, tiny_shards, tmp_path
):
    settings = ("train.max_steps=10", "run.checkpoint_every=1")
    furnish(hosts, tiny_shards, *settings, "engine.timeout_seconds=5")
    slow_down(hosts)
    launchers, run = [launch(hosts, 0), launch(hosts, 1)], RunFolder(hosts[0].folder / "run")

    wait_for_a_new_checkpoint(run, launchers)
    cut_the_link(hosts[1], launchers)
    speed_up(hosts)

    assert statuses(launchers) == [0, 0], launchers[0].log + launchers[1].log
    assert "made no progress for 5 s" in launchers[1].log and "resuming" in launchers[0].log
    runs.train(tiny_shards, tmp_path / "unbroken", *settings)
    runs.assert_identical(run.path, tmp_path / "unbroken")


@pytest.mark.slow
def test_three_hosts_lose_a_link_a_host_and_a_frozen_rank_and_end_bit_for_bit(
    three_hosts, launch, tiny_shards, tmp_path
):
    hosts, run = three_hosts, RunFolder(three_hosts[0].folder / "run")
    furnish(hosts, tiny_shards, *SETTINGS)
    slow_down(hosts)
    launchers = [launch(hosts, machine) for machine in range(3)]

    wait_for_a_new_checkpoint(run, launchers)
    cut_the_link(hosts[1], launchers)
    wait_for_a_new_checkpoint(run, launchers)
    hosts[2].plug(False)  # a host that loses power closes no connection
    launchers[2].kill()
    hosts[2].plug(True)
    launchers[2] = launch(hosts, 2)  # as its service manager would
    wait_for(lambda: launchers[0].log.count("resuming") == 2, launchers)
    wait_for_a_new_checkpoint(run, launchers)
    launchers[1].rank().suspend()

    assert statuses(launchers) == [0, 0, 0], "\n".join(each.log for each in launchers)
    assert launchers[0].log.count("resuming") == 3 and "was frozen" in launchers[1].log
    runs.train(tiny_shards, tmp_path / "unbroken", *SETTINGS, ranks=3)
    runs.assert_identical(run.path, tmp_path / "unbroken")


@pytest.mark.slow
def test_an_error_that_would_recur_ends_every_launcher_with_no_restart(hosts, launch, tiny_shards):
    furnish(hosts, tiny_shards)
    launchers = [launch(hosts, 0), launch(hosts, 1, "optim.lr=0.1")]

    assert statuses(launchers) == [143, 143]
    for each in launchers:
        assert each.log.count("on host2, optim.lr is 0.1, not 0.001") == 1
        assert "Traceback" not in each.log
