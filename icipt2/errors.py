"""Failures that reach the user as one message and an exit status."""


class Icipt2Error(Exception):
    """The calculation cannot go on; the message gives the cause and the cure."""

    exit_status = 1


class InputError(Icipt2Error):
    """The input, the integrals or the command line is wrong."""

    exit_status = 2


class OutOfMemory(Icipt2Error):
    """The next stage does not fit in the memory budget even with nothing of H stored."""


class Stopped(Icipt2Error):
    """A signal or the time limit ended the run early; running again continues it."""

    exit_status = 75
