"""What a rank makes of its error. The texts have the form that gloo and torch's NCCL code give."""

import pytest

from cmm_dist.distributed.failure import diagnose
from cmm_dist.errors import UserError

NCCL = "NCCL error in: NCCLUtils.cpp:77, {}\n{}\nLast error:\n{}"


@pytest.mark.parametrize(
    ("text", "lost_peer", "recurs"),
    [
        ("[gloo/transport/tcp/pair.cc:547] Connection closed by peer [10.0.0.2]:4", True, False),
        ("[gloo/transport/tcp/unbound_buffer.cc:78] Timed out waiting 600000ms", True, False),
        (
            NCCL.format(
                "remote process exited", "ncclRemoteError: A call failed", "socketProgress"
            ),
            True,
            False,
        ),
        (
            NCCL.format("unhandled system error", "ncclSystemError: System call", "/dev/shm: full"),
            False,
            False,
        ),
        (
            NCCL.format(
                "invalid usage", "ncclInvalidUsage: This usually", "Duplicate GPU detected"
            ),
            False,
            True,
        ),
        ("CUDA error: uncorrectable ECC error encountered", False, False),
        ("CUDA error: CUDA-capable device(s) is/are busy or unavailable", False, False),
        ("CUDA error: the launch timed out and was terminated", False, False),
        ("CUDA error: system not yet initialized", False, False),
        ("CUDA driver initialization failed, you might not have a CUDA gpu.", False, False),
        ("Triton Error [CUDA]: uncorrectable NVLink error detected", False, False),
        ("CUDA error: an illegal memory access was encountered", False, True),
        ("CUDA error: device-side assert triggered", False, True),
        ("[gloo/transport/tcp/device.cc:84] Unable to find address for: eth9", False, True),
        ("a compile worker failed: Broken pipe", False, True),
    ],
)
def test_an_error_keeps_its_whole_text_and_only_a_lost_peer_reads_as_one(text, lost_peer, recurs):
    failure = diagnose(RuntimeError(text))

    assert text in failure.message
    assert ("lost contact" in failure.message, failure.recurs) == (lost_peer, recurs)


def test_a_users_mistake_stays_one_whatever_words_it_has():
    error = diagnose(UserError("NCCL: Connection refused")).as_error()

    assert type(error) is UserError and str(error) == "NCCL: Connection refused"
