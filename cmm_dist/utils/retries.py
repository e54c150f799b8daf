"""Try a request to a server again when it fails for a reason that may be temporary."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")


def with_retries(action: Callable[[], T], passing: type[Exception], pauses: Sequence[float]) -> T:
    """Call `action`, and again after each of `pauses` (seconds) as long as it raises `passing`.

    Each retry is announced with a warning. The last failure is raised as it is.
    """
    import tenacity

    def announce(state: tenacity.RetryCallState) -> None:
        assert state.outcome and state.next_action
        logging.getLogger(__name__).warning(
            f"{state.outcome.exception()}. Trying again in {state.next_action.sleep:g} s"
        )

    return tenacity.Retrying(
        retry=tenacity.retry_if_exception_type(passing),
        wait=tenacity.wait_chain(*map(tenacity.wait_fixed, pauses)),
        stop=tenacity.stop_after_attempt(len(pauses) + 1),
        before_sleep=announce,
        reraise=True,
    )(action)
