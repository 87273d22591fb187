"""The package's exceptions, and the collector that reports many problems as one."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np


class InputError(ValueError):
    """Bad or unsupported input. `problems` has one sentence for each thing to mend.

    Examples:
        >>> try:
        ...     fo.add_flexibility_options(fo.examples.paper(), tie_break=-1)
        ... except fo.InputError as error:
        ...     len(error.problems)
        1
    """

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        shown, rest = self.problems[:50], self.problems[50:]
        more = [f"and {len(rest)} more, in this error's `problems`."] if rest else []
        return "\n- ".join([f"{len(self.problems)} problems with the input:", *shown, *more])


class NoResultsError(ValueError):
    """The network holds no results that belong to its present inputs and dispatch.

    Examples:
        >>> try:
        ...     fo.results(fo.examples.paper())
        ... except fo.NoResultsError:
        ...     print("Call `n.optimize()` first.")
        Call `n.optimize()` first.
    """


class SolveError(RuntimeError):
    """A market could not be solved, so there are no prices.

    Examples:
        >>> issubclass(fo.SolveError, RuntimeError)
        True
    """

    condition = "unknown"  # how the solver ended, in linopy's words


class Problems:
    """Collects what is wrong with an input, so that the user can mend it in one go."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str) -> None:
        if problem not in self.found:
            self.found.append(problem)

    def add_where(
        self,
        bad: np.ndarray,
        snapshots: Sequence,
        labels: Sequence[str],
        rule: str,
        *values: np.ndarray,
    ) -> None:
        """Report each column of `bad` (snapshots x labels) once, at its first snapshot.

        The `{}` fields of `rule` are filled from `values` at that place.
        """
        for column in np.flatnonzero(bad.any(axis=0)).tolist():
            rows = np.flatnonzero(bad[:, column]).tolist()
            shown = [np.round(v[rows[0], column], 6).tolist() for v in values]
            more = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
            where = f"{labels[column]} at snapshot {snapshots[rows[0]]}{more}"
            self.add(f"{where}: {rule.format(*shown)}")

    def raise_any(self) -> None:
        if self.found:
            raise InputError(self.found)


def some(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    shown = [repr(item) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Within it, the package does not repeat a warning, as each point of a sweep would."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno != logging.WARNING:
            return True
        is_repeated = record.getMessage() in seen
        seen.add(record.getMessage())
        return not is_repeated

    names = [name for name in logging.root.manager.loggerDict if name.startswith(__package__)]
    loggers = [logging.getLogger(name) for name in names]
    for logger in loggers:
        logger.addFilter(is_new)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_new)


_FLAGS: ContextVar[Collection[str] | None] = ContextVar("flags", default=None)


def option(name: str, value: object = None) -> str:
    """A setting of `read_table` as the user would write it: in Python, or as a flag."""
    keyword, flag = f"{name}={'' if value is None else repr(value)}", name.replace("_", "-")
    if (flags := _FLAGS.get()) is None:
        return keyword
    if name not in flags:
        return f"`read_table({keyword})` in Python"
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    return f"--{flag} {value or ''}".rstrip()


@contextmanager
def naming_flags(flags: Collection[str]) -> Iterator[None]:
    """Within it, messages spell these settings as the command's flags."""
    token = _FLAGS.set(flags)
    try:
        yield
    finally:
        _FLAGS.reset(token)
