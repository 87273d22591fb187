"""Running a study's chunks, here or on Dask. Only this process writes to the folder."""

from __future__ import annotations

import itertools
import logging
import sys
import uuid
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
from pypsa_flexoptions.study.chunks import Chunk, Job, State, Tell
from pypsa_flexoptions.study.days import forget_build, run_chunk
from pypsa_flexoptions.study.folder import Folder
from pypsa_flexoptions.study.horizon import Horizon, Stretch
from pypsa_flexoptions.study.pace import Pace
from pypsa_flexoptions.study.record import states_of
from pypsa_flexoptions.study.setup import Setup

logger = logging.getLogger(__name__)

Chain = list[Chunk]
Inputs = Callable[[Chunk], tuple[Job, list[State] | None]]
Finish = Callable[[Chunk, xr.Dataset], None]
_HIDDEN: dict[str, Any] = {}  # the script's `__file__` and `__spec__`, while local workers run


def run_study(
    setup: Setup, folder: Folder, client: Any, workers: int | None, progress: bool
) -> None:
    """Run the chunks that the folder lacks."""
    chains = [[chunk for chunk in chain if not folder.has(chunk)] for chain in setup.chains()]
    if not (chains := [chain for chain in chains if chain]):
        return
    chains.sort(key=lambda chain: chain[0].days[0])  # the designs of one block can share a build
    # Starting processes takes longer than one small day, and one chain has no use for them.
    alone = workers == 1 or (workers is None and (len(setup.calendar) == 1 or len(chains) == 1))
    if not (is_local := client is None and alone):
        check_can_be_sent("`extra_functionality`", setup.extra_functionality)
        check_can_be_sent("`solver_options`", setup.schedule.solver_options)
        for rules in (market.rules for market in setup.markets):
            check_can_be_sent(f"The product {rules.kind!r}", rules.product)
    with (
        nullcontext() if is_local else _connected(client, workers, len(chains)) as connection,
        folder.planned(partial(_plan, setup, connection)) as horizon,
    ):
        for note in horizon.notes:
            logger.info(note)
        _run_chains(setup, folder, horizon, chains, connection, progress)


def _plan(setup: Setup, client: Any) -> Horizon:
    with heartbeat(lambda: "still planning the horizon"):
        return setup.plan(partial(_solve_on, client))


def _run_chains(
    setup: Setup, folder: Folder, horizon: Horizon, chains: list[Chain], client: Any, progress: bool
) -> None:
    total = len(setup.calendar) * len(setup.names)
    done = total - sum(len(chunk.days) for chain in chains for chunk in chain)
    bar = tqdm(None, "Comparing", total, initial=done, unit="day", disable=not progress or None)
    pace = Pace(chains, total, 1 if client is None else _threads(client), bar)
    lines = Progress(pause=0)

    with bar, heartbeat(pace.__str__), _news_for(pace, client) as tell:

        def inputs(chunk: Chunk) -> tuple[Job, list[State] | None]:
            job = setup.job(chunk, horizon, tell)
            if chunk.opens_block:
                return job, None
            before = max(day for day in folder.manifest["pieces"] if day < chunk.days[0])
            return job, states_of(folder.read(chunk.design, before))

        def finish(chunk: Chunk, data: xr.Dataset) -> None:
            folder.write(chunk, data)
            pace.finish(chunk)
            if progress and bar.disable:  # in a log file, lines take the place of the bar
                lines.say(str(pace))

        if client is None:
            _run_here(chains, inputs, finish)
        else:
            _run_on(client, chains, inputs, finish)


@contextmanager
def _news_for(pace: Pace, client: Any) -> Iterator[Tell]:
    """The function by which a chunk tells of a finished day, wherever it runs."""
    if client is None:
        yield pace.add
        return
    topic = f"flexoptions-{uuid.uuid4()}"
    client.subscribe_topic(topic, lambda event: pace.add(*event[1]))
    try:
        yield partial(_tell_client, topic)
    finally:
        client.unsubscribe_topic(topic)


def _tell_client(topic: str, *news: float) -> None:
    from distributed import get_worker

    get_worker().log_event(topic, news)


def _threads(client: Any) -> int:
    return max(sum(client.nthreads().values()), 1)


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


def _run_here(chains: list[Chain], inputs: Inputs, finish: Finish) -> None:
    """All designs take their turn at the same days, so that they share a build."""
    try:
        for chunk in sorted(itertools.chain(*chains), key=lambda chunk: chunk.days[0]):
            finish(chunk, run_chunk(*inputs(chunk)))
    finally:
        forget_build()


def _run_on(client: Any, chains: list[Chain], inputs: Inputs, finish: Finish) -> None:
    """Each task carries its own inputs, so Dask can run it again if its worker dies."""
    from distributed import as_completed

    running: dict[Any, Chain] = {}
    waiting, finished = list(chains), as_completed(loop=client.loop)
    try:
        while waiting or running:
            while waiting and len(running) <= _threads(client):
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
