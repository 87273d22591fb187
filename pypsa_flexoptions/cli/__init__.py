"""The `pypsa-flexoptions` command. Results go to stdout, and everything else to stderr."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pypsa_flexoptions as fo
from pypsa_flexoptions.cli import commands
from pypsa_flexoptions.cli.arguments import NAME, build_parser
from pypsa_flexoptions.cli.loading import say
from pypsa_flexoptions.errors import SolveError
from pypsa_flexoptions.solving.progress import Progress

_COMMANDS = {
    "clear": commands.clear,
    "compare": commands.compare,
    "run": commands.run,
    "report": commands.report,
    "paper": commands.reproduce_paper,
}


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    try:
        with _logging(args.verbose):
            return _COMMANDS[args.command](args)
    except KeyboardInterrupt:
        say("Interrupted.")
        return commands.INTERRUPTED
    except (ValueError, OSError, SolveError) as error:
        say(f"{NAME}: error: {error}")
        return commands.SOLVE_FAILED if isinstance(error, SolveError) else commands.BAD_INPUT
    except Exception as error:
        if args.verbose:
            raise
        say(f"{NAME}: unexpected error: {error!r}. Run it with --verbose for the traceback.")
        return commands.SOLVE_FAILED


@contextmanager
def _logging(verbose: bool) -> Iterator[None]:
    """Show this package's warnings and progress alone, or with `verbose` everybody's remarks."""
    root, handler = logging.getLogger(), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(levelname)s: %(message)s"))
    level, progress = root.level, logging.getLogger(Progress.__module__)
    progress.setLevel(logging.INFO)
    root.addHandler(handler)
    root.setLevel(logging.INFO if verbose else logging.WARNING)
    try:
        with warnings.catch_warnings():
            if not verbose:
                handler.addFilter(logging.Filter(fo.__name__))
                warnings.simplefilter("ignore")
            yield
    finally:
        root.removeHandler(handler)
        root.setLevel(level)
        progress.setLevel(logging.NOTSET)
