"""How far a study has come, and about how long the rest will take."""

from __future__ import annotations

import logging
import threading
from collections import defaultdict
from statistics import mean

from tqdm.auto import tqdm

from pypsa_flexoptions.study.chunks import Chunk

logger = logging.getLogger(__name__)

_LONG = 120  # seconds. Nobody needs to be told of a shorter wait.


class Pace:
    """It hears of each finished day. A design that has had none is taken to be like the others."""

    def __init__(self, chains: list[list[Chunk]], total: int, workers: int, bar: tqdm) -> None:
        """`chains` are what is still to run of the `total` days of all designs."""
        self._chains = [{(c.design, day) for c in chain for day in c.days} for chain in chains]
        self._designs = len({chain[0].design for chain in chains})
        self._total = total
        self._workers = workers
        self._bar = bar
        self._seconds: dict[int, list[float]] = defaultdict(list)
        self._lock = threading.RLock()  # workers' news and the heartbeat have threads of their own

    def add(self, design: int, day: int, seconds: float) -> None:
        with self._lock:
            self._seconds[design].append(seconds)
            self._strike({(design, day)})
            if len(self._seconds[design]) == 1 and self.seconds_left() >= _LONG:
                logger.info("%s.", str(self))

    def finish(self, chunk: Chunk) -> None:
        """The news of its last days can come after its results."""
        with self._lock:
            self._strike({(chunk.design, day) for day in chunk.days})

    def seconds_left(self) -> float:
        """The workers share the days, but those of a chain follow one another."""
        pace = {design: mean(seconds) for design, seconds in self._seconds.items()}
        usual = mean(pace.values()) if pace else 0.0
        by_chain = [sum(pace.get(design, usual) for design, _ in left) for left in self._chains]
        return max(*by_chain, sum(by_chain) / self._workers)

    def __str__(self) -> str:
        with self._lock:
            text = f"{self._done} of {self._total} days are done, counting each design's"
            if (seconds := self.seconds_left()) < _LONG:
                return text
            text += f". The rest takes about {_in_words(seconds)}"
            if (timed := len(self._seconds)) < self._designs:
                text += f", at the pace of {timed} of {self._designs} designs. Others can be slower"
            return text

    @property
    def _done(self) -> int:
        return self._total - sum(map(len, self._chains))

    def _strike(self, days: set[tuple[int, int]]) -> None:
        """A day counts once, also if its worker dies and it runs again."""
        before = self._done
        for left in self._chains:
            left -= days
        self._bar.update(self._done - before)


def _in_words(seconds: float) -> str:
    minutes = seconds / 60
    return f"{minutes:.0f} minutes" if minutes < 100 else f"{minutes / 60:.1f} hours"
