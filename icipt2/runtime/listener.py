"""Who hears of a calculation's progress. The texts are for people, and no code reads them."""

import logging


class Listener:
    """What hears of a calculation's progress. This one ignores it."""

    def note(self, text: str) -> None:
        """Report a finished piece of work."""

    def detail(self, summary: str, more: str = "") -> None:
        """Report a round within a piece of work. Where room is short, `more` is left out."""
        self.note(f"  {summary}{more}")

    def advance(self, task: str, done: float, total: float) -> None:
        """Report how far the current piece of work has come."""

    def warn(self, text: str) -> None:
        """Warn of something that may make a result wrong."""

    def warn_for_now(self, text: str) -> None:
        """Warn of something that no longer holds once the run is continued."""
        self.warn(text)


class Relay(Listener):
    """A listener that passes everything on to another."""

    def __init__(self, listener: Listener) -> None:
        self.listener = listener

    def note(self, text: str) -> None:
        self.listener.note(text)

    def detail(self, summary: str, more: str = "") -> None:
        self.listener.detail(summary, more)

    def advance(self, task: str, done: float, total: float) -> None:
        self.listener.advance(task, done, total)

    def warn(self, text: str) -> None:
        self.listener.warn(text)


class LoggingListener(Listener):
    """A listener that writes to the logger "icipt2", if it is enabled."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled

    def note(self, text: str) -> None:
        if self.enabled:
            logging.getLogger("icipt2").info("%s", text)

    def warn(self, text: str) -> None:
        if self.enabled:
            logging.getLogger("icipt2").warning("%s", text)
