import itertools
import os
import shutil
import threading
from collections import Counter

import numpy as np
import pytest

from cmm_dist.data.build import Recipe, build_shards
from cmm_dist.data.shards import stream
from cmm_dist.data.shards import tars as shards
from cmm_dist.data.shards.manifest import read_manifest, verify_shards
from cmm_dist.data.shards.stream import BatchStream
from cmm_dist.data.shards.tars import read_split
from cmm_dist.errors import UserError
from tests.data.samples import boards, read

BASE, TOTAL = 100, 800


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Several shards, and several records to each variant."""
    out = tmp_path_factory.mktemp("stream") / "shards"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shards, "SHARD_BYTES", 50_000)
        patch.setattr("cmm_dist.data.puzzles.block_rows", lambda task: 16)
        sizes = {"size": 8, "count": BASE, "test_count": 40, "validation": 0}
        build_shards(Recipe(out, "maze", generate=True, **sizes))
    return out


@pytest.fixture(autouse=True)
def several_windows(monkeypatch):
    monkeypatch.setattr(stream, "WINDOW_RECORDS", 3)


def take(folder, batches, batch_size, seed=0, start=0):
    with BatchStream(folder, batch_size, seed, start) as source:
        inputs, labels = zip(*itertools.islice(source, batches), strict=True)
    assert all(batch.shape == (batch_size, 64) and batch.dtype == np.uint8 for batch in inputs)
    return np.concatenate(inputs), np.concatenate(labels)


def test_each_pass_has_every_puzzle_once_with_its_label_in_a_new_order(folder):
    inputs, labels = take(folder, 50, 32)
    stored = read(folder, split="train")
    pairs = boards(np.hstack([inputs, labels]))
    expected = Counter(boards(np.hstack([stored.inputs, stored.labels])))
    assert Counter(pairs[:TOTAL]) == Counter(pairs[TOTAL:]) == expected
    assert (inputs[:TOTAL] == inputs[TOTAL:]).all(1).mean() < 0.05
    assert (inputs[:TOTAL] == take(folder, 25, 32, seed=1)[0]).all(1).mean() < 0.05


def test_an_epoch_has_one_variant_of_each_puzzle(folder):
    grids = take(folder, 8, BASE)[0].reshape(8, BASE, 8, 8)
    for epoch in grids:
        forms = {min(np.rot90(s, k).tobytes() for s in (g, g.T) for k in range(4)) for g in epoch}
        assert len(forms) == BASE


@pytest.mark.parametrize(("batch_size", "start"), [(7, 1), (7, 200), (100, 8), (1000, 1)])
def test_a_late_start_continues_the_same_stream_at_any_batch_size(folder, batch_size, start):
    whole = take(folder, 1, batch_size * (start + 2))[0]
    assert np.array_equal(take(folder, 2, batch_size, start=start)[0], whole[batch_size * start :])


def test_a_late_start_reads_nothing_before_it_and_prefetch_is_bounded(folder, monkeypatch):
    reads = []
    monkeypatch.setattr(stream, "read_record", lambda *a: reads.append(a) or shards.read_record(*a))
    take(folder, 1, 2, start=10**12 + 170)
    assert 1 <= len(reads) <= 6
    assert "cmm-batches" not in [thread.name for thread in threading.enumerate()]


def test_a_split_is_read_in_order_up_to_a_limit(folder):
    everything = np.concatenate([block.inputs for block in read_split(folder, "test")])
    first = np.concatenate([block.inputs for block in read_split(folder, "test", 20)])
    assert (len(everything), first.tolist()) == (40, everything[:20].tolist())
    with pytest.raises(UserError, match="--validation N"):
        read_split(folder, "validation")


def flip(path):
    """In place: a stream that is already prefetching must never see the file at another length."""
    with path.open("r+b") as file:
        file.seek(700)
        file.write(bytes([path.read_bytes()[700] ^ 3]))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.unlink(), "is missing"),
        (lambda path: os.truncate(path, 4096), "is cut short"),
        (flip, "was altered"),
    ],
    ids=["missing", "cut short", "altered"],
)
def test_a_damaged_shard_is_named_by_every_reader(folder, tmp_path, damage, cause):
    copy = shutil.copytree(folder, tmp_path / "copy")
    opened_before = BatchStream(copy, 1, 0, prefetch=1)
    damage(copy / "train-000001.tar")
    for reader in (
        lambda: verify_shards(copy),
        lambda: list(read_split(copy, "train")),
        lambda: take(copy, 1, TOTAL),
        lambda: list(itertools.islice(opened_before, 2 * TOTAL)),
        lambda: next(opened_before),
    ):
        with pytest.raises(UserError, match=rf"train-000001\.tar {cause}"):
            reader()
    opened_before.close()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"format_version": 1', '"format_version": 2', "format version 2"),
        ('"train": 800', '"train": 700', "damaged"),
        ("[0,16,", "[0,15,", "damaged"),
        ('"shards"', "", "damaged"),
    ],
)
def test_a_damaged_or_newer_manifest_is_refused(folder, tmp_path, old, new, cause):
    (tmp_path / "manifest.json").write_text(
        (folder / "manifest.json").read_text().replace(old, new)
    )
    with pytest.raises(UserError, match=cause):
        read_manifest(tmp_path)
