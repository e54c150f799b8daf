"""The lock that guards run folders, shard builds and the download cache."""

import errno
import fcntl

import pytest

from cmm_dist.errors import UserError
from cmm_dist.utils import files


@pytest.mark.parametrize(
    "cause", [None, errno.ENOSYS, errno.ENOLCK], ids=["local", "Lustre", "NFS"]
)
def test_a_lock_keeps_a_second_holder_out_also_where_the_file_system_has_no_locks(
    tmp_path, monkeypatch, cause
):
    def unsupported(*_):
        raise OSError(cause, "no locks")

    if cause:
        monkeypatch.setattr(fcntl, "flock", unsupported)
        monkeypatch.setattr(files, "_LEASE_S", 0.5)

    def lock():
        return files.locked(tmp_path / "lock", lambda: "it is busy")

    with lock(), pytest.raises(UserError, match="it is busy"), lock():
        pass
    with lock():
        pass
