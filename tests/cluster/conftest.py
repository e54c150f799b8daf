import pytest

from tests.cluster.slurm import Cluster, why_no_cluster


def _cluster(tmp_path_factory, gpus):
    if reason := why_no_cluster():
        pytest.skip(f"a Slurm cluster {reason}")
    with Cluster(tmp_path_factory.mktemp("slurm"), gpus) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def _cpu_cluster(tmp_path_factory):
    yield from _cluster(tmp_path_factory, gpus=False)


@pytest.fixture
def cluster(_cpu_cluster):
    yield _cpu_cluster
    _cpu_cluster.clear()


@pytest.fixture
def gpu_cluster(tmp_path_factory):
    yield from _cluster(tmp_path_factory, gpus=True)
