"""Running a study's chunks, here or on Dask. Only this process writes to the folder."""

from __future__ import annotations

import itertools
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import linopy
import pypsa
import xarray as xr
from tqdm.auto import tqdm

from pypsa_flexoptions import _pypsa
from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.operation.planning import Planned
from pypsa_flexoptions.solving.progress import Progress, heartbeat
from pypsa_flexoptions.study.chunks import Chunk, Job, State
from pypsa_flexoptions.study.days import run_chunk
from pypsa_flexoptions.study.folder import Folder
from pypsa_flexoptions.study.horizon import Stretch
from pypsa_flexoptions.study.record import states_of
from pypsa_flexoptions.study.setup import Setup

logger = logging.getLogger(__name__)

Chain = list[Chunk]
_HIDDEN: dict[str, Any] = {}  # the script's `__file__` and `__spec__`, while local workers run


def run_study(
    setup: Setup, folder: Folder, client: Any, workers: int | None, progress: bool
) -> None:
    """Run the chunks that the folder lacks."""
    chains = [[chunk for chunk in chain if not folder.has(chunk)] for chain in setup.chains()]
    if not (chains := [chain for chain in chains if chain]):
        return
    # Starting processes takes longer than one small day, and one chain has no use for them.
    alone = workers == 1 or (workers is None and (len(setup.calendar) == 1 or len(chains) == 1))
    if not (is_local := client is None and alone):
        check_can_be_sent("`extra_functionality`", setup.extra_functionality)
        check_can_be_sent("`solver_options`", setup.schedule.solver_options)
        for rules in (market.rules for market in setup.markets):
            check_can_be_sent(f"The product {rules.kind!r}", rules.product)
    total = len(setup.calendar) * len(setup.names)
    done = total - sum(len(chunk.days) for chain in chains for chunk in chain)
    lines = Progress(pause=0)

    def so_far() -> str:
        return f"{done} of {total} days are done, counting each design's"

    with (
        nullcontext() if is_local else _connected(client, workers, len(chains)) as connection,
        heartbeat(so_far),
        folder.planned(partial(setup.plan, partial(_solve_on, connection))) as horizon,
        # In a log file the heartbeat's lines take the place of the bar.
        tqdm(
            None, "Comparing", total, initial=done, unit="day", disable=not progress or None
        ) as bar,
    ):
        for note in horizon.notes:
            logger.info(note)

        def inputs(chunk: Chunk) -> tuple[Job, list[State] | None]:
            job = setup.job(chunk, horizon)
            if chunk.opens_block:
                return job, None
            before = max(day for day in folder.manifest["pieces"] if day < chunk.days[0])
            return job, states_of(folder.read(chunk.design, before))

        def finish(chunk: Chunk, data: xr.Dataset) -> None:
            nonlocal done
            folder.write(chunk, data)
            done += len(chunk.days)
            bar.update(len(chunk.days))
            if progress and bar.disable:
                lines.say(so_far())

        if connection is None:
            for chunk in (chunk for chain in chains for chunk in chain):
                finish(chunk, run_chunk(*inputs(chunk)))
        else:
            _run_on(connection, chains, inputs, finish)


def _solve_on(client: Any, stretches: Iterator[Stretch]) -> list[Planned]:
    if client is None:
        return [stretch.solve() for stretch in stretches]
    futures = [_submit(client, Stretch.solve, stretch) for stretch in stretches]
    try:
        return [future.result() for future in futures]
    finally:
        client.cancel(futures)


def check_can_be_sent(what: str, code: object) -> None:
    import cloudpickle

    try:
        # Loading it here would tie a script's own class to copies of the script's constants.
        cloudpickle.dumps(code)
    except Exception as error:  # each kind of object has errors of its own
        raise InputError(
            f"{what} cannot be sent to a worker: {error}. Keep open files, locks and the like out "
            "of it, or pass `workers=1`."
        ) from error


def _run_on(
    client: Any,
    chains: list[Chain],
    inputs: Callable[[Chunk], tuple[Job, list[State] | None]],
    finish: Callable[[Chunk, xr.Dataset], None],
) -> None:
    """Each task carries its own inputs, so Dask can run it again if its worker dies."""
    from distributed import as_completed

    running: dict[Any, Chain] = {}
    waiting, finished = list(chains), as_completed(loop=client.loop)
    try:
        while waiting or running:
            while waiting and len(running) <= max(sum(client.nthreads().values()), 1):
                chain = waiting.pop(0)
                future = _submit(client, run_chunk, *inputs(chain[0]))
                running[future] = chain
                finished.add(future)
            future = next(finished)
            chunk, *rest = running.pop(future)
            finish(chunk, future.result())
            future.release()
            waiting += [rest] if rest else []
    finally:
        client.cancel(list(running))


def _submit(client: Any, work: Callable, *inputs: Any) -> Any:
    """With the caller's options, and with the `__file__` that a callback of its script may use."""
    import cloudpickle

    with _main_as(_HIDDEN):
        task = work, inputs, _pypsa.changed_options(), linopy.options["semantics"]
        packed = cloudpickle.dumps(task)
    with warnings.catch_warnings():  # a large network's task is large on purpose
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_run_packed, packed, pure=False)


def _run_packed(packed: bytes) -> Any:
    import cloudpickle

    try:
        work, inputs, options, semantics = cloudpickle.loads(packed)
    except ImportError as error:
        raise InputError(
            f"A worker cannot load your product or callback: {error}. Install that module on the "
            "workers, or put its code in the script that calls `compare`."
        ) from None
    pairs = itertools.chain.from_iterable(options.items())
    with pypsa.option_context(*pairs), linopy.options as settings:
        settings.set_value(semantics=semantics)
        return work(*inputs)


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
