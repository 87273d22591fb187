"""A study's folder: where it is, who writes to it, what it records and what it refuses."""

import errno
import functools
import json
import os
import runpy
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import locket
import netCDF4
import pandas as pd
import pytest
import xarray as xr

import pypsa_flexoptions as fo
from pypsa_flexoptions.cli.commands import _removed_on_failure
from pypsa_flexoptions.solving.options import decisive, without_secrets
from pypsa_flexoptions.study import workers
from pypsa_flexoptions.study.folder import FolderInUse
from pypsa_flexoptions.study.pool import check_can_be_sent
from pypsa_flexoptions.study.setup import Setup
from pypsa_flexoptions.study.user_code import code_digest
from tests.small import network, with_options

COST = 2 * 60 * 20  # two hours of 60 MW from "base"
SECRET = "made-up-for-this-test"


def run(folder, designs=("energy_only",), **how):
    n = with_options(network())
    return fo.compare(n, designs, {"wind": 40}, folder=folder, workers=1, progress=False, **how)


def cost(study):
    return pytest.approx(study.summary["expected_cost"].iloc[0])


def names(folder):
    return sorted(file.name for file in folder.iterdir())


def edit_manifest(folder, edit):
    manifest = json.loads((folder / "study.json").read_text("utf-8"))
    edit(manifest)
    (folder / "study.json").write_text(json.dumps(manifest), "utf-8")


def test_a_folder_may_be_under_home_or_relative(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    run("~/study")
    assert names(tmp_path) == ["study"]
    assert names(tmp_path / "study") == ["design-1-day-0001.nc", "study.json"]
    assert cost(fo.open_study("~/study")) == COST
    study = fo.open_study("study")
    monkeypatch.chdir(tmp_path / "study")
    paid = study.cash_flows["energy_day_ahead"].xs("load", level="name")
    assert paid.item() == pytest.approx(-2 * 100 * 20)


def test_netcdf_never_gets_a_path_with_an_accent(tmp_path, monkeypatch):
    """On Windows it cannot open one."""
    folder, opened = tmp_path / "étude", xr.backends.NetCDF4DataStore.open

    def as_on_windows(filename, *args, **keywords):
        assert not isinstance(filename, str | Path) or str(filename).isascii()
        return opened(filename, *args, **keywords)

    monkeypatch.setattr(xr.backends.NetCDF4DataStore, "open", as_on_windows)
    study, plain = run(folder), run(tmp_path / "study")
    for table in ("summary", "costs", "prices", "cash_flows", "awards"):
        pd.testing.assert_frame_equal(getattr(study, table), getattr(plain, table))
    with netCDF4.Dataset("chunk", memory=(folder / "design-1-day-0001.nc").read_bytes()) as chunk:
        assert chunk.data_model == "NETCDF4"
    (folder / "design-1-day-0001.nc").write_bytes(b"")
    with pytest.raises(fo.InputError, match="is damaged"):
        fo.open_study(folder)


def test_a_second_run_is_refused_until_the_first_has_ended(tmp_path, monkeypatch):
    refused = []

    def interrupted(*given):
        with pytest.raises(fo.InputError, match="in use by another run") as error:
            run(tmp_path)
        refused.append(error)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workers, "run_chunk", interrupted)
        run(tmp_path)
    assert refused and cost(run(tmp_path)) == COST


def test_the_command_leaves_a_folder_that_another_run_made_first(tmp_path):
    with pytest.raises(FolderInUse), _removed_on_failure(tmp_path / "study"):
        (tmp_path / "study").mkdir()
        raise FolderInUse("It is in use.")
    assert names(tmp_path) == ["study"]


def test_a_file_system_without_locks_will_do(tmp_path, monkeypatch, caplog):
    def unsupported(file):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(locket, "_lock_file_non_blocking", unsupported)
    assert cost(run(tmp_path)) == COST
    assert "cannot be locked" in caplog.text


def no_room(*given, **keywords):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("fault", ["read-only", "No space left"])
def test_a_folder_that_takes_no_more_is_refused_before_any_solve(fault, tmp_path, monkeypatch):
    run(tmp_path / "old")
    monkeypatch.setattr(Setup, "plan", lambda *given: pytest.fail("It was planned."))
    if fault == "read-only":
        monkeypatch.setattr(os, "access", lambda *given: False)
    else:
        monkeypatch.setattr(Path, "write_bytes", no_room)
    assert cost(run(tmp_path / "old")) == COST  # nothing is left to write
    (tmp_path / "old" / "design-1-day-0001.nc").unlink()
    for name in ("old", "new"):
        with pytest.raises(fo.InputError, match=f"{name} cannot be written.*{fault}"):
            run(tmp_path / name)
    assert names(tmp_path) == ["old"]


def test_a_disk_that_fills_up_is_named_and_the_study_resumes(tmp_path, monkeypatch):
    def cut_off(data, file, **keywords):
        file.write_bytes(b"half")
        raise RuntimeError("NetCDF: HDF error")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"0001\.nc cannot be.*full"):
        patch.setattr(xr.Dataset, "to_netcdf", cut_off)
        run(tmp_path)
    assert not list(tmp_path.glob("*.partial"))
    study = run(tmp_path)
    assert cost(study) == COST
    monkeypatch.setattr(pd.DataFrame, "to_csv", no_room)
    with pytest.raises(OSError, match="tables cannot be written") as error:
        study.to_csv(tmp_path / "tables")
    assert error.value.errno == errno.ENOSPC
    assert names(tmp_path) == ["design-1-day-0001.nc", "study.json"]


def test_secrets_are_not_kept_and_only_decisive_options_must_stay(tmp_path):
    """HiGHS has no use for an environment."""
    options = {"env": {"WLSSecret": SECRET, "LicenseID": 1234567}, "mip_rel_gap": 0.01}
    study = run(tmp_path, solver_options=options)
    fo.write_report(study, tmp_path / "report.html")
    assert study.settings["settings"]["solver_options"] == {"mip_rel_gap": 0.01}
    assert not [file for file in tmp_path.iterdir() if SECRET.encode() in file.read_bytes()]
    (tmp_path / "design-1-day-0001.nc").unlink()
    assert cost(run(tmp_path, solver_options={"mip_rel_gap": 0.01, "threads": 1})) == COST
    with pytest.raises(fo.InputError, match="other settings"):
        run(tmp_path, solver_options={"mip_rel_gap": 0.02})


def test_a_folder_of_an_earlier_release_gives_its_results_but_not_its_secrets(tmp_path, caplog):
    options = {"env": {"ServerPassword": SECRET}}

    def as_it_was(manifest):
        del manifest["code"]
        manifest["settings"]["solver_options"] = options

    run(tmp_path)
    edit_manifest(tmp_path, as_it_was)
    study = run(tmp_path, solver_options=options)
    assert cost(study) == COST
    assert SECRET not in repr(study.settings) + caplog.text
    assert "before you share the folder" in caplog.text


def test_options_are_told_apart_by_name():
    secret = "CloudSecretKey CSAPIAccessID CSManager WLSToken GURO_PAR_ISVKEY remote UserName"
    incidental = "Threads OutputFlag log_to_console log_fn mip.display parallel/maxnthreads"
    deciding = "MIPGap Seed time_limit solver user_objective_scale passCuts"
    options = dict.fromkeys(f"{secret} {incidental} {deciding}".split(), "value")
    assert list(without_secrets(options)) == f"{incidental} {deciding}".split()
    assert list(decisive(options)) == deciding.split()
    environment = {"MIPGap": 0.1, "Threads": 4, "LicenseID": 1234567, "Unheard": SECRET}
    assert decisive({"env": environment}) == {"MIPGap": 0.1}
    assert without_secrets({"env": object()}) == {}


def limit_base(most):
    def limited(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="base") <= most, name="own")

    return limited


def test_what_a_callback_can_read_from_the_network_is_an_input(tmp_path):
    def limit(n, snapshots):
        most = n.generators.at["base", "own_limit"] * n.meta["share"]
        n.model.add_constraints(n.model["Generator-p"].sel(name="base") <= most, name="own")

    def study(most, share):
        n = network()
        n.generators["own_limit"], n.meta["share"] = most, share
        how = {"folder": tmp_path, "extra_functionality": limit, "workers": 1, "progress": False}
        return fo.compare(with_options(n), ["energy_only"], {"wind": 40}, **how)

    assert cost(study(50, 1)) == 2 * (50 * 20 + 10 * 50) == cost(study(50, 1))
    for changed in ((10, 1), (50, 0.5)):
        with pytest.raises(fo.InputError, match="other code, or other values"):
            study(*changed)


def test_a_closure_with_another_value_is_refused_once_a_chunk_rests_on_it(tmp_path):
    with pytest.raises(TypeError):
        run(tmp_path, extra_functionality=limit_base(print))
    for _ in range(2):
        assert cost(run(tmp_path, extra_functionality=limit_base(50))) == 2 * (50 * 20 + 10 * 50)
    with pytest.raises(fo.InputError, match="other code"):
        run(tmp_path, extra_functionality=limit_base(40))


SCRIPT = """
import dataclasses, functools, logging, threading
import numpy as np, pandas as pd
import pypsa_flexoptions as fo
import beside
from tests.small import network, with_options

NEED = 10
KINDS = {kind: len(kind) for kind in {"wind", "solar", "hydro", "tide"}}
TABLE = pd.DataFrame({"share": [0.5], "kind": ["wind"]})
GRID = with_options(network(snapshots=3))
UNUSED = 1
LOCK, LOG = threading.Lock(), logging.getLogger("own")

@functools.cache
def helper(depth=2):
    return np.maximum(NEED, 0) if depth == 0 else helper(depth - 1)

class Base(fo.Product):
    margin = 1.5
    @property
    def extra(self):
        from later import LATE
        return LATE + beside.scaled(7)

@dataclasses.dataclass(frozen=True)
class Own(Base):
    def demand(self, market):
        with LOCK:
            LOG.info("%s", GRID.loads)
        return [helper() * TABLE["share"] * self.extra for kind in KINDS if kind in {"a", "b"}]
"""
FILES = {
    "script.py": SCRIPT,
    "beside.py": "FACTOR = 3\nSPARE = 4\ndef scaled(x):\n    return FACTOR * x",
    "later.py": "LATE = 5",
}


@pytest.fixture
def digest_after(tmp_path, monkeypatch):
    """The hash of the script's product, after an edit of one of its files."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def digest(old="", new=""):
        for name, text in FILES.items():
            (tmp_path / name).write_text(text.replace(old, new), "utf-8")
        try:
            return code_digest([runpy.run_path(tmp_path / "script.py", run_name="<own>")["Own"]])
        finally:
            for module in ("beside", "later"):
                sys.modules.pop(module, None)

    return digest


def test_the_hash_sees_all_that_a_product_uses_and_nothing_else(digest_after):
    before = digest_after()
    edits = {
        "NEED = 10": "NEED = 30",
        "[0.5]": "[0.6]",
        '"tide"': '"wave"',
        "snapshots=3": "snapshots=4",
        "np.maximum": "np.minimum",
        "depth=2": "depth=3",
        "margin = 1.5": "margin = 2",
        "scaled(7)": "scaled(8)",
        "FACTOR = 3": "FACTOR = 2",
        "LATE = 5": "LATE = 6",
    }
    assert [old for old, new in edits.items() if digest_after(old, new) == before] == []
    assert digest_after("UNUSED = 1", "# Two more lines.\nprint(2)\nUNUSED = 2") == before
    assert digest_after("SPARE = 4", "SPARE = 5") == before


def test_the_hash_sees_what_a_callable_holds():
    def limited(settings, n=None):
        return settings

    kinds = [
        lambda most: functools.partial(limited, most),
        lambda most: functools.partial(limited, Namespace(most=xr.DataArray([most]))),
        lambda most: limit_base(pd.Series([most], pd.to_datetime(["2030"], utc=True))),
    ]
    for made in kinds:
        assert code_digest([made(1)]) == code_digest([made(1)]) != code_digest([made(2)])


@pytest.mark.slow
def test_the_hash_is_the_same_in_another_process(digest_after, tmp_path):
    before = digest_after()
    code = (
        "import runpy; from pypsa_flexoptions.study.user_code import code_digest;"
        "print(code_digest([runpy.run_path('script.py', run_name='<own>')['Own']]))"
    )
    other = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2]), "PYTHONHASHSEED": "7"}
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=other)
    assert found.decode().strip() == before


def test_checking_that_a_class_can_be_sent_leaves_it_its_constants():
    """In a notebook, the next study must see a constant that was changed in between."""
    notebook = {"__name__": "__main__"}
    exec("NEED = 10\nclass Own:\n    def need(self): return NEED", notebook)
    check_can_be_sent("It", notebook["Own"]())
    notebook["NEED"] = 30
    assert notebook["Own"]().need() == 30
