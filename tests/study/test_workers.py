"""Studies on real Dask workers, killed and resumed."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from pypsa_flexoptions import compare
from pypsa_flexoptions.study.days import run_chunk
from pypsa_flexoptions.study.setup import Setup
from tests.study.test_compare import armed, half_days, wind

pytestmark = pytest.mark.slow


PIECES = 6


def run(**how):
    """Two designs on a meshed grid over three days, linked by a ramp limit, in six pieces."""
    n = half_days()
    ring = ["bus", "north", "east", "south", "west"]
    n.add("Bus", ring[1:])
    for k, (start, end) in enumerate(itertools.combinations(ring, 2)):
        n.add("Line", f"{start}-{end}", bus0=start, bus1=end, x=0.1 + k / 70, s_nom=500)
    n.generators.loc[["wind", "gas"], "bus"] = "north", "south"
    n.generators.loc["gas", ["ramp_limit_up", "ramp_limit_down"]] = 0.1
    actuals = wind(n, 70, 60, 150, 140, 50, 100)
    designs = ["energy_only", "flexibility_options"]
    return compare(armed(n), designs, actuals, piece_days=1, progress=False, **how)


@pytest.fixture(scope="module")
def reference():
    return run(workers=1)


def assert_same(study, reference):
    for table in ("summary", "daily", "prices", "margins", "cash_flows"):
        pd.testing.assert_frame_equal(
            getattr(study, table), getattr(reference, table), check_exact=True
        )


def wait_for_a_piece(folder):
    deadline = time.monotonic() + 300
    while not list(folder.glob("*.nc")):
        assert time.monotonic() < deadline, "no piece was written"
        time.sleep(0.02)


def test_a_worker_that_is_killed_loses_nothing(reference, tmp_path, recwarn):
    killed = []
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pids = client.run(os.getpid)

        def kill_a_busy_worker():
            wait_for_a_piece(tmp_path)
            while not killed and len(list(tmp_path.glob("*.nc"))) < PIECES:
                killed.extend([pids[w] for w, tasks in client.processing().items() if tasks][:1])
            for pid in killed:
                os.kill(pid, signal.SIGKILL)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        study = run(client=cluster.scheduler_address, folder=tmp_path)
        killer.join()
        assert killed
        assert_same(study, reference)
        # The user's own client serves too, and is left open.
        (tmp_path / "design-2-day-0003.nc").unlink()
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1kB"}):
            assert_same(run(client=client, folder=tmp_path), reference)
        assert not [w for w in recwarn if "large graph" in str(w.message)]
        assert client.status == "running"


def test_a_study_that_is_killed_resumes_with_the_same_result(reference, tmp_path):
    """The script has no `__main__` guard, and starts local workers."""
    folder, script = tmp_path / "study", tmp_path / "script.py"
    script.write_text(
        f"from tests.study.test_workers import run\nrun(workers=2, folder={str(folder)!r})"
    )
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    with subprocess.Popen(
        [sys.executable, script], env=environment, start_new_session=True
    ) as study:
        try:
            wait_for_a_piece(folder)
        finally:
            os.killpg(study.pid, signal.SIGKILL)
    finished = {file: file.stat().st_mtime_ns for file in folder.glob("*.nc")}
    assert 0 < len(finished) < PIECES
    (folder / "design-2-day-0003.partial").write_bytes(b"cut off while it was written")

    assert_same(run(workers=1, folder=folder), reference)
    assert {file: file.stat().st_mtime_ns for file in finished} == finished
    assert not list(folder.glob("*.partial"))


def test_a_resumed_study_takes_its_plan_from_the_folder(tmp_path, monkeypatch):
    """It starts on day two, so it needs the plan's storage level and the gas plant's output."""
    n, plans = half_days(), []
    n.generators.loc["gas", ["ramp_limit_up", "ramp_limit_down"]] = 0.1
    n.add("StorageUnit", "battery", bus="bus", p_nom=5, max_hours=24, state_of_charge_initial=90)
    actuals, n = wind(n, 70, 60, 150, 140, 50, 100), armed(n)

    def later_days(folder):
        how = {"snapshots": n.snapshots[2:], "piece_days": 1, "workers": 1, "progress": False}
        return compare(n, ["energy_only", "flexibility_options"], actuals, folder=folder, **how)

    def stopped(when):
        def run_or_stop(job, state):
            if when(state):
                raise KeyboardInterrupt
            return run_chunk(job, state)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr("pypsa_flexoptions.study.workers.run_chunk", run_or_stop)
            later_days(tmp_path)
        return len(plans)

    unbroken, plan, file = later_days(None), Setup.plan, tmp_path / "plan.npz"
    monkeypatch.setattr(Setup, "plan", lambda *given: plans.append(given) or plan(*given))
    assert stopped(lambda state: True) == 1
    assert stopped(lambda state: state is not None) == 2  # no chunk rested on the first plan
    file.write_bytes(file.read_bytes()[:500])
    assert stopped(lambda state: True) == 3

    resumed = later_days(tmp_path)
    assert len(plans) == 3
    assert_same(resumed, unbroken)
    assert resumed.notes == unbroken.notes
    assert not file.exists()


def test_blocks_start_afresh(reference):
    study = run(workers=1, block_days=2)
    # Day three opens a block, so gas need not climb from where day two left it.
    costs, unbroken = (s.daily.loc["energy_only", "cost"].tolist() for s in (study, reference))
    assert costs[:2] == pytest.approx(unbroken[:2])
    assert costs[2] == pytest.approx(12 * (130 * 50 + 20 * 2000 + 100 * 50))
    assert unbroken[2] > costs[2]


def test_a_callback_sees_its_scripts_file_on_workers(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from tests.study.test_workers import run\n"
        "def own(n, snapshots): assert __file__.endswith('script.py')\n"
        "print(run(workers=2, extra_functionality=own).summary['days'].min())"
    )
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.stdout == "3\n", done.stderr
