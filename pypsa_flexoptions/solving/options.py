"""What a solver's options are for. Only their names can tell, whatever their case."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

from pypsa_flexoptions.errors import InputError

_TIME_LIMIT = re.compile(r"^(timelimit|maxtime|sec|seconds|tmlim|limits/time)$")
_CROSSOVER = re.compile(r"crossover|solutiontype|intpntbasis")
# A licence, or the way to a server. Gurobi's for its cluster and its web licence have prefixes.
_SECRET = re.compile(
    r"passw|secret|token|key|licen[cs]e|access|auth|credential|username|server|remote|cloud|proxy"
    r"|isv|^(cs|wls|worker)"
)
# How many cores a solver takes, and what it writes where.
_INCIDENTAL = re.compile(
    r"threads$|log$|display|verb"
    r"|^(log(ging|file|fn|toconsole|devlevel)|outputflag|progress|keepfiles|(problem|solution)fn)$"
)
_ENVIRONMENT = "env"  # linopy's keyword for a licence
_LOGGERS = ("linopy.model", "linopy.solvers", "gurobipy")


def time_limits(options: Mapping[str, Any]) -> list[str]:
    """The names of those that limit a solve, in seconds."""
    return [name for name in options if _is(_TIME_LIMIT, name)]


def sets_crossover(options: Mapping[str, Any]) -> bool:
    """Whether the solver may be asked to stop at an interior point."""
    return any(_is(_CROSSOVER, name) for name in options)


def without_secrets(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that may be shared. Of an environment, that is only numbers such as a gap."""
    shared = {name: value for name, value in options.items() if not _is(_SECRET, name)}
    if isinstance(environment := shared.pop(_ENVIRONMENT, None), Mapping):
        numbers = {k: v for k, v in without_secrets(environment).items() if isinstance(v, Real)}
        if numbers:
            shared[_ENVIRONMENT] = numbers
    return shared


def decisive(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that can change a result."""
    shared = without_secrets(options)
    environment = shared.pop(_ENVIRONMENT, {})
    return {k: v for k, v in (environment | shared).items() if not _is(_INCIDENTAL, k)}


@contextmanager
def secrets_hidden(options: Mapping[str, Any]) -> Iterator[None]:
    """linopy logs every option, and a solver repeats the value of one that it refuses."""
    secrets = sorted(_secrets(options), key=len, reverse=True)

    def hidden(text: str) -> str:
        for secret in secrets:
            text = text.replace(secret, "***")
        return text

    def hide(record: logging.LogRecord) -> bool:
        record.msg = hidden(record.getMessage())
        record.args = ()
        return True

    loggers = [logging.getLogger(name) for name in _LOGGERS if secrets]
    for logger in loggers:
        logger.addFilter(hide)
    try:
        yield
    except Exception as error:  # each solver has errors of its own
        if hidden(str(error)) == str(error):
            raise
        raise InputError(hidden(str(error))) from None
    finally:
        for logger in loggers:
            logger.removeFilter(hide)


def _secrets(options: Mapping[str, Any], in_environment: bool = False) -> Iterator[str]:
    """As they would be printed. A small number, such as a server's timeout, is no secret."""
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value, in_environment=True)
        elif isinstance(value, str):
            if value and (in_environment or _is(_SECRET, name)):
                yield from {value, repr(value)[1:-1]}
        elif _is(_SECRET, name) and isinstance(value, int) and value > 9999:
            yield str(value)


def _is(kind: re.Pattern[str], name: str) -> bool:
    return bool(kind.search(str(name).lower().replace("_", "")))
