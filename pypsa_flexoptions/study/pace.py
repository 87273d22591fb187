"""How far a study has come, and about how long the rest will take."""

from __future__ import annotations

import logging
import threading
from collections import defaultdict
from statistics import mean

from tqdm.auto import tqdm

from pypsa_flexoptions.solving.progress import Progress
from pypsa_flexoptions.study.chunks import Chunk

logger = logging.getLogger(__name__)

_LONG = 120  # seconds. Nobody needs to be told of a shorter wait.


class Pace:
    """It hears of each finished day. A design that has had none is taken to be like the others.

    A study that has not begun is taken to be as long as the last one that has.
    """

    def __init__(self, studies: int, workers: int, is_shown: bool) -> None:
        self._later = studies
        self._workers = workers
        self._is_shown = is_shown
        self._bar = tqdm(desc="Comparing", unit="day", disable=not is_shown or None)
        self._lines = Progress(pause=0)
        self._begun = 0  # days, of the studies that have begun
        self._each = 0  # days of the last of them
        # By study, draw and design: the days that are left of each chain.
        self._chains: dict[tuple[int, int, int], list[set[int]]] = defaultdict(list)
        self._designs: set[int] = set()
        self._seconds: dict[int, list[float]] = defaultdict(list)  # by design
        self._lock = threading.RLock()  # workers' news and the heartbeat have threads of their own

    def begin(self, study: int, chains: list[list[Chunk]], days: int) -> None:
        """`chains` are what is still to run of the `days` of all its designs and draws."""
        with self._lock:
            self._later -= 1
            self._begun += days
            self._each = days
            for chain in chains:
                left = {day for chunk in chain for day in chunk.days}
                self._chains[study, chain[0].draw, chain[0].design].append(left)
                self._designs.add(chain[0].design)
            self._bar.total = self._total
            self._show()

    def add(self, study: int, draw: int, design: int, day: int, seconds: float) -> None:
        with self._lock:
            self._seconds[design].append(seconds)
            self._strike((study, draw, design), {day})
            if len(self._seconds[design]) == 1 and self.seconds_left() >= _LONG:
                logger.info("%s.", str(self))

    def finish(self, study: int, chunk: Chunk) -> None:
        """The news of its last days can come after its results."""
        with self._lock:
            self._strike((study, chunk.draw, chunk.design), set(chunk.days))
        if self._is_shown and self._bar.disable:  # in a log file, lines take the place of the bar
            self._lines.say(str(self))

    def end(self, study: int) -> None:
        with self._lock:
            for key in [key for key in self._chains if key[0] == study]:
                del self._chains[key]
            self._show()

    def close(self) -> None:
        self._bar.close()

    def seconds_left(self) -> float:
        """The workers share the days, but those of a chain follow one another."""
        pace = {design: mean(seconds) for design, seconds in self._seconds.items()}
        usual = mean(pace.values()) if pace else 0.0
        by_chain = [
            pace.get(design, usual) * len(left)
            for (_, _, design), chains in self._chains.items()
            for left in chains
        ]
        in_all = sum(by_chain) + self._later * self._each * usual
        return max([*by_chain, in_all / self._workers])

    def __str__(self) -> str:
        with self._lock:
            text = f"{self._done} of {self._total} days are done, counting each design's"
            if (seconds := self.seconds_left()) < _LONG:
                return text
            text += f". The rest takes about {_in_words(seconds)}"
            if (timed := len(self._seconds)) < (designs := len(self._designs)):
                text += f", at the pace of {timed} of {designs} designs. Others can be slower"
            return text

    @property
    def _total(self) -> int:
        return self._begun + self._later * self._each

    @property
    def _done(self) -> int:
        return self._begun - sum(len(left) for own in self._chains.values() for left in own)

    def _strike(self, key: tuple[int, int, int], days: set[int]) -> None:
        """A day counts once, also if its worker dies and it runs again."""
        for left in self._chains.get(key, ()):
            left.difference_update(days)
        self._show()

    def _show(self) -> None:
        self._bar.update(self._done - self._bar.n)


def _in_words(seconds: float) -> str:
    minutes = seconds / 60
    return f"{minutes:.0f} minutes" if minutes < 100 else f"{minutes / 60:.1f} hours"
