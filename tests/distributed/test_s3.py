"""`data.path=s3://...` against a real S3 server, on the loopback of a host that has no way out."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests import runs
from tests.distributed.hosts import furnish, run_on
from tests.distributed.slurm import OWN_PROCESSES

ACCESS = {
    "AWS_ENDPOINT_URL": "http://127.0.0.1:8333",
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "no_proxy": "127.0.0.1",
}
SERVE = """
weed server -dir=store -ip=127.0.0.1 -master.telemetry=false -master.volumeSizeLimitMB=16 \\
    -volume.minFreeSpace=1MiB -s3 -s3.config=keys.json -filer.localSocket=filer.socket \\
    -s3.localSocket=s3.socket > weed.log 2>&1 &
read -r _ # until the test closes the pipe, or dies
"""
UPLOAD = """
import sys, s3fs
from cmm_dist.distributed.network import reach
reach("127.0.0.1", 8333, 120)
store = s3fs.S3FileSystem()
store.mkdir("puzzles")
store.put(sys.argv[1] + "/", "puzzles/tiny/", recursive=True)
"""


@pytest.fixture
def host(hosts, tiny_shards):
    if not shutil.which("weed"):
        pytest.skip("needs SeaweedFS's `weed` on the PATH (conda-forge has seaweedfs)")
    host = hosts[0]
    keys = {"accessKey": ACCESS["AWS_ACCESS_KEY_ID"], "secretKey": ACCESS["AWS_SECRET_ACCESS_KEY"]}
    user = {"name": "tester", "credentials": [keys], "actions": ["Admin"]}
    (host.folder / "keys.json").write_text(json.dumps({"identities": [user]}))
    (host.folder / "store").mkdir()
    inside = host.enter(host.home)
    with subprocess.Popen([*inside, *OWN_PROCESSES, "sh", "-c", SERVE], stdin=subprocess.PIPE):
        upload = [*inside, sys.executable, "-c", UPLOAD, tiny_shards]
        subprocess.run(upload, env=os.environ | ACCESS, check=True)
        yield host


def test_two_ranks_train_from_a_bucket_as_from_a_folder_and_a_wrong_key_is_named(
    host, tiny_shards, tmp_path
):
    furnish([host], None, "data.path=s3://puzzles/tiny", "train.max_steps=2")

    refused = run_on([host], **ACCESS | {"AWS_SECRET_ACCESS_KEY": "wrong"})
    result = run_on([host, host], **ACCESS)

    assert refused.statuses == [2] and "access is refused" in refused.errors[0], refused.output
    assert result.statuses == [0, 0], result.output
    assert result.output.count("fetching s3://puzzles/tiny/train-000000.tar") == 1
    runs.train(tiny_shards, tmp_path / "local", "train.max_steps=2")
    runs.assert_identical(host.folder / "run", tmp_path / "local")
