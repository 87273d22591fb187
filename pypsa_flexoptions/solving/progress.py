"""A line now and then from a solve that takes long."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

logger = logging.getLogger(__name__)
_PAUSE, _BEAT = 5.0, 30.0  # seconds


class Progress:
    def __init__(self, pause: float | None = None) -> None:
        self._pause = _PAUSE if pause is None else pause
        self._began = self._last = time.monotonic()

    def say(self, text: str) -> None:
        if (now := time.monotonic()) - self._last >= self._pause:
            self._last = now
            logger.info("%4.0f s: %s", now - self._began, text)


@contextmanager
def heartbeat(describe: Callable[[], str]) -> Iterator[None]:
    """Log a line every half minute, also while a solver that says nothing is at work."""
    ended, progress = threading.Event(), Progress(pause=0)

    def beat() -> None:
        while not ended.wait(_BEAT):
            progress.say(describe())

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
