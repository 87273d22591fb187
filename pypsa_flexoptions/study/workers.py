"""Running a study's pieces, here or on Dask. Only this process writes to the folder."""

from __future__ import annotations

import itertools
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import linopy
import pypsa
import xarray as xr
from tqdm.auto import tqdm

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.study.chunks import Job, Piece, State
from pypsa_flexoptions.study.days import run_piece
from pypsa_flexoptions.study.folder import Folder
from pypsa_flexoptions.study.record import states_of
from pypsa_flexoptions.study.setup import Setup

logger = logging.getLogger(__name__)

Chain = list[Piece]
_HIDDEN: dict[str, Any] = {}  # the script's `__file__` and `__spec__`, while local workers run


def run_study(
    setup: Setup, folder: Folder, client: Any, workers: int | None, progress: bool
) -> None:
    """Run the pieces that the folder lacks."""
    chains = [[piece for piece in chain if not folder.has(piece)] for chain in setup.chains()]
    if not (chains := [chain for chain in chains if chain]):
        return
    total = len(setup.calendar) * len(setup.names)
    done = total - sum(len(piece.days) for chain in chains for piece in chain)
    with (
        folder.planned(setup.plan) as horizon,
        tqdm(total=total, initial=done, unit="day", desc="Comparing", disable=not progress) as bar,
    ):
        for note in horizon.notes:
            logger.warning(note)

        def inputs(piece: Piece) -> tuple[Job, list[State] | None]:
            job = setup.job(piece, horizon)
            if piece.opens_block:
                return job, None
            before = max(day for day in folder.manifest["pieces"] if day < piece.days[0])
            return job, states_of(folder.read(piece.design, before))

        def finish(piece: Piece, data: xr.Dataset) -> None:
            folder.write(piece, data)
            bar.update(len(piece.days))

        # Starting processes takes longer than one small day, and one chain has no use for them.
        alone = workers == 1 or (workers is None and (len(setup.calendar) == 1 or len(chains) == 1))
        if client is None and alone:
            for piece in (piece for chain in chains for piece in chain):
                finish(piece, run_piece(*inputs(piece)))
        else:
            with _connected(client, workers, len(chains)) as connection:
                _run_on(connection, chains, inputs, finish)


def _run_on(
    client: Any,
    chains: list[Chain],
    inputs: Callable[[Piece], tuple[Job, list[State] | None]],
    finish: Callable[[Piece, xr.Dataset], None],
) -> None:
    """Each task carries its own inputs, so Dask can run it again if its worker dies."""
    from distributed import as_completed

    running: dict[Any, Chain] = {}
    waiting, finished = list(chains), as_completed(loop=client.loop)
    try:
        while waiting or running:
            while waiting and len(running) <= max(sum(client.nthreads().values()), 1):
                chain = waiting.pop(0)
                packed = _packed(inputs(chain[0]))
                with warnings.catch_warnings():  # a large network's task is large on purpose
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = client.submit(_run_packed, packed, pure=False)
                running[future] = chain
                finished.add(future)
            future = next(finished)
            piece, *rest = running.pop(future)
            finish(piece, future.result())
            future.release()
            waiting += [rest] if rest else []
    finally:
        client.cancel(list(running))


def _packed(inputs: tuple[Job, list[State] | None]) -> bytes:
    """With the caller's options, and with the `__file__` that a callback of its script may use."""
    import cloudpickle

    with _main_as(_HIDDEN):
        return cloudpickle.dumps((inputs, _pypsa.changed_options(), linopy.options["semantics"]))


def _run_packed(packed: bytes) -> xr.Dataset:
    import cloudpickle

    inputs, options, semantics = cloudpickle.loads(packed)
    pairs = itertools.chain.from_iterable(options.items())
    with pypsa.option_context(*pairs), linopy.options as settings:
        settings.set_value(semantics=semantics)
        return run_piece(*inputs)


@contextmanager
def _connected(client: Any, workers: int | None, chains: int) -> Iterator[Any]:
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    if isinstance(client, str):
        with Client(client, set_as_default=False) as connection:
            yield connection
    elif client is not None:
        yield client
    else:
        with (
            _pypsa.quiet("distributed"),
            _main_hidden(),
            LocalCluster(
                n_workers=min(workers or CPU_COUNT, chains),
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.ERROR,
            ) as cluster,
            Client(cluster, set_as_default=False) as connection,
        ):
            yield connection


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script again, so it needs no `__main__` guard."""
    with _main_as(dict.fromkeys(("__file__", "__spec__"))) as shown:
        _HIDDEN.update(shown)
        try:
            yield
        finally:
            _HIDDEN.clear()


@contextmanager
def _main_as(values: dict[str, Any]) -> Iterator[dict[str, Any]]:
    main = vars(sys.modules["__main__"])
    before = {key: main[key] for key in values if key in main}
    main.update({key: values[key] for key in before})
    try:
        yield before
    finally:
        main.update(before)
