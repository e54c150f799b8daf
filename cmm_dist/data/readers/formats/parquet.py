"""Parquet, a row at a time."""

from collections.abc import Iterator
from typing import Any

from cmm_dist.data.readers.formats.limits import (
    MAX_DEPTH,
    MAX_RECORD,
    missing_extra,
    parsing,
    refuse_bomb,
    seekable,
    too_deep,
)
from cmm_dist.errors import UserError
from cmm_dist.text import Source, opened

MAGIC = b"PAR1"
_HARMLESS = 100_000_000
_BATCH_ROWS = 64  # A value is stored once however often it repeats, so a batch must be small.


def read_parquet(source: Source, name: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each row with its number, from 1."""
    try:
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise missing_extra(name, "a Parquet file", "parquet") from None

    with opened(source, name) as stream, parsing(name, "Parquet file"):
        file = ParquetFile(seekable(stream, name), pre_buffer=False)
        _check_sizes(file.metadata, name)
        number = 1
        for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
            if batch.nbytes > MAX_RECORD:
                raise UserError(
                    f"{name}, from row {number}: {len(batch)} rows are over the limit of "
                    f"{MAX_RECORD:,} bytes; save it without its large columns"
                )
            yield from enumerate(batch.to_pylist(), number)
            number += len(batch)


def _check_sizes(metadata: Any, name: str) -> None:
    columns = range(metadata.num_columns)
    # A list takes two steps of a column's path.
    if any(metadata.schema.column(at).path.count(".") > 2 * MAX_DEPTH for at in columns):
        raise too_deep(name)
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        chunks = [group.column(at) for at in columns]
        packed = sum(chunk.total_compressed_size for chunk in chunks)
        unpacked = sum(chunk.total_uncompressed_size + chunk.num_values for chunk in chunks)
        refuse_bomb(name, packed, unpacked, _HARMLESS, "save it in smaller row groups")
