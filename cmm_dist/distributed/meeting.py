"""The rendezvous of the ranks, and how a fatal error on one node reaches the others.

`accelerate launch --max_restarts` keeps one key-value store for all its starts, and each node
counts its own restarts. torch 2.13 would read the addresses that an earlier start left there. So
rank 0 publishes a fresh token, every rank registers under it, and the token is the prefix of this
start's keys.
"""

import json
import os
import time
import uuid
from datetime import timedelta
from functools import cache
from typing import Any, NamedTuple

import torch.distributed as dist

from cmm_dist.distributed.agreement import Claims, require_agreement
from cmm_dist.distributed.failure import Failure, Relayed
from cmm_dist.distributed.network import reach
from cmm_dist.errors import TransientError

_TOKEN, _VERDICT, _HEARD = "cmm/token", "cmm/verdict", "cmm/heard"
# After a timeout, torch 2.13's NCCL backend sets this key under no prefix, and aborts on seeing it.
_NCCL_GAVE_UP = "exception_dump"
_ROLL_CALL_S = 5  # a new round then begins, so that a rank which answered and died is not counted
_LAST_WORDS_S = 5
_POLL_S = 0.02


class Meeting(NamedTuple):
    store: dist.Store  # of this start alone
    addresses: list[str]  # by rank, from which each reached the first node


def _first_node() -> tuple[str, int]:
    return os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])


def _where() -> str:
    return "{}:{}".format(*_first_node())


def _launcher_holds_store() -> bool:
    return os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"


@cache
def _serve(port: int) -> dist.Store:
    try:
        return dist.TCPStore("127.0.0.1", port, is_master=True, wait_for_workers=False)
    except dist.DistNetworkError as error:
        raise TransientError(
            f"cannot listen on port {port} ({error}); choose another with --main_process_port or "
            "MASTER_PORT"
        ) from None


def _connect(patience: float) -> tuple[dist.Store, str]:
    """The store, and our address."""
    host, port = _first_node()
    if os.environ["RANK"] == "0" and not _launcher_holds_store():
        return _serve(port), "127.0.0.1"
    address = reach(host, port, patience)  # torch's own attempts fill the log with C++ stacks
    return dist.TCPStore(host, port, timeout=timedelta(seconds=60)), address


def _verdict(store: dist.Store) -> Failure | None:
    return Failure(*json.loads(store.get(_VERDICT))) if store.check([_VERDICT]) else None


def _pause(store: dist.Store) -> None:
    if verdict := _verdict(store):
        raise Relayed(verdict)
    time.sleep(_POLL_S)


def _call_the_roll(store: dist.Store, size: int, own: dict[str, Any], patience: float) -> str:
    deadline = time.monotonic() + patience
    while True:
        token, round_ends = uuid.uuid4().hex, time.monotonic() + _ROLL_CALL_S
        keys = [f"{token}/{rank}" for rank in range(size)]
        store.set(keys[0], json.dumps(own))
        store.set(_TOKEN, token)
        while not store.check(keys) and time.monotonic() < round_ends:
            _pause(store)
        if not (missing := [str(r) for r, key in enumerate(keys) if not store.check([key])]):
            break
        if time.monotonic() > deadline:
            raise TransientError(
                f"no rank {', '.join(missing)} came to {_where()} in {patience:g} s. Check that "
                "every node was started with this address, and that no firewall blocks it"
            )
    ranks = [json.loads(answer) for answer in store.multi_get(keys)]
    require_agreement([rank["host"] for rank in ranks], [rank["claims"] for rank in ranks])
    store.delete_key(_NCCL_GAVE_UP)  # only now, when no rank of an earlier start is left
    store.set(f"{token}/all", json.dumps({rank["id"]: rank["address"] for rank in ranks}))
    return token


def _answer(store: dist.Store, rank: int, own: dict[str, Any], patience: float) -> str:
    deadline, answered = time.monotonic() + patience + 2 * _ROLL_CALL_S, None
    while time.monotonic() < deadline:
        if store.check([_TOKEN]):
            if (token := store.get(_TOKEN).decode()) != answered:
                store.set(f"{token}/{rank}", json.dumps(own))
                answered = token
            if store.check([f"{token}/all"]) and own["id"] in json.loads(store.get(f"{token}/all")):
                return token
        _pause(store)
    raise TransientError(
        f"{_where()} answers, but not every rank came there in {patience:g} s. "
        "The first node's log names those that are missing"
    )


def meet(rank: int, size: int, claims: Claims, patience: float) -> Meeting:
    """Wait for all ranks, at most `patience` seconds, and refuse any whose claims differ."""
    if size == 1:
        return Meeting(dist.HashStore(), ["127.0.0.1"])
    store, address = _connect(_LAST_WORDS_S if _launcher_holds_store() else patience)
    host = os.uname().nodename
    own = {"id": uuid.uuid4().hex, "host": host, "address": address, "claims": claims}
    if rank:
        token = _answer(store, rank, own, patience)
    else:
        token = _call_the_roll(store, size, own, patience)
    addresses = json.loads(store.get(f"{token}/all")).values()
    return Meeting(dist.PrefixStore(f"{token}/group", store), list(addresses))


def announce(verdict: Failure) -> None:
    """Tell the other nodes, which would otherwise start again and wait for this one."""
    store, _ = _connect(_LAST_WORDS_S)
    store.compare_set(_VERDICT, "", json.dumps(verdict))
    store.add(_HEARD, 1)
    if os.environ["RANK"] == "0":  # the store ends with this node
        deadline, size = time.monotonic() + _LAST_WORDS_S, int(os.environ["WORLD_SIZE"])
        while store.add(_HEARD, 0) < size and time.monotonic() < deadline:
            time.sleep(_POLL_S)


def hear() -> Failure | None:
    """What another node has announced."""
    return _verdict(_connect(0)[0])
