from contextlib import ExitStack

import pytest

from benchmarks.network import make_hosts, why_no_hosts
from tests.distributed.slurm import Cluster, why_no_cluster


def _cluster(tmp_path_factory, gpus, **options):
    if reason := why_no_cluster():
        pytest.skip(f"a Slurm cluster {reason}")
    with Cluster(tmp_path_factory.mktemp("slurm"), gpus, **options) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def _cpu_cluster(tmp_path_factory):
    yield from _cluster(tmp_path_factory, gpus=False)


@pytest.fixture
def cluster(_cpu_cluster):
    yield _cpu_cluster
    _cpu_cluster.clear()


@pytest.fixture(scope="module")
def _gpu_cluster(tmp_path_factory):
    yield from _cluster(tmp_path_factory, gpus=True)


@pytest.fixture
def gpu_cluster(_gpu_cluster):
    yield _gpu_cluster
    _gpu_cluster.clear()


@pytest.fixture
def three_node_cluster(tmp_path_factory):
    yield from _cluster(tmp_path_factory, gpus=False, nodes=3, settings="SlurmdTimeout=150")


@pytest.fixture
def three_hosts(tmp_path):
    if reason := why_no_hosts():
        pytest.skip(f"separate hosts {reason}")
    with ExitStack() as stack:
        yield make_hosts(3, tmp_path, stack)


@pytest.fixture
def hosts(three_hosts):
    return three_hosts[:2]
