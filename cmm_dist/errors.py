"""The errors that reach a user as one message, with no traceback."""


class CmmError(Exception):
    """A failure whose message names the cause and, where there is one, the remedy."""

    exit_status = 1


class UserError(CmmError):
    """Bad input: a file, a setting or an argument. Running again unchanged fails again."""

    exit_status = 2


class TransientError(CmmError):
    """A machine or the network failed. Running again unchanged may well succeed."""
