"""Exit statuses, and the refusals that carry one."""

from enum import IntEnum


class Status(IntEnum):
    """The exit statuses of ulfdmri's commands. Those from 65 up are as in BSD's sysexits.h."""

    DONE = 0
    FAILED = 1
    BAD_FLAGS = 2
    UNUSABLE_INPUT = 65
    NOTHING_MATCHED = 66
    CANNOT_WRITE = 73


class Refusal(Exception):
    """An error that stops the whole command, with an exit ``status``.

    The message gives the cause and the remedy.
    """

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status
