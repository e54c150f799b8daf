import pytest

import cmm_dist
from tests.arc.tasks import write_paintings


@pytest.fixture(scope="session")
def paintings(tmp_path_factory):
    """`shards` of 10 tasks in `train` and 10 in `test`, with four variants each."""
    folder = tmp_path_factory.mktemp("paintings")
    train = write_paintings(folder / "train", range(10))
    test = write_paintings(folder / "test", range(10, 20))
    cmm_dist.build_shards(folder / "shards", train=train, test=test, size=5, augment=3)
    return folder
