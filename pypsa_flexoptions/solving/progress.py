"""A line now and then from a solve that takes long."""

import logging
import time

logger = logging.getLogger(__name__)
_PAUSE = 5.0  # seconds


class Progress:
    def __init__(self) -> None:
        self._began = self._last = time.monotonic()

    def say(self, text: str) -> None:
        if (now := time.monotonic()) - self._last >= _PAUSE:
            self._last = now
            logger.info("%4.0f s: %s", now - self._began, text)
