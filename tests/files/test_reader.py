"""Every way to write a table gives the clean file's values, or a message with the remedy."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from pypsa_flexoptions.errors import InputError
from pypsa_flexoptions.files import MAX_BYTES, MAX_LEVELS, read_table

CLEAN = "snapshot,Süd,007\n2030-01-31 00:00,1.5,1200\n2030-01-31 13:00,2.25,0\n"
TIMES = pd.DatetimeIndex(["2030-01-31 00:00", "2030-01-31 13:00"], name="snapshot")
SERIES = pd.DataFrame([[1.5, 1200], [2.25, 0.0]], TIMES, pd.Index(["Süd", "007"], name="name"))
NAMES = pd.Index(["NA", "007", "Île, a/b"])
AXES = {
    "triggers": ("level", [1, 2]),
    "quantiles": ("quantile", [0.1, 0.9]),
    "ensemble": ("member", [0, 1]),
}
WRITERS = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet", "nc": "to_netcdf"}
TABULAR = ["csv", "xlsx", "parquet"]


@pytest.fixture
def read(tmp_path):
    def read(content, kind="series", suffix="csv", **options):
        path = tmp_path / f"input.{suffix}"
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        elif isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            getattr(content, WRITERS[suffix])(path)
        return read_table(path, kind, **options)

    return read


def cube(kind):
    values = np.arange(12).reshape(2, 3, 2) / 7
    return xr.DataArray(values, [("snapshot", TIMES), ("name", NAMES), AXES[kind]])


def at(*times):
    return "time;a\n" + "".join(f"{time};{i}\n" for i, time in enumerate(times))


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "separator hint": "sep=;\n" + SEMICOLONS,
    "title": "Wind forecast, in MW\nExported:,2030-01-30\n\n" + CLEAN,
    "title with commas": "Wind, MW\nNorth, South\n" + SEMICOLONS,
    "units": CLEAN.replace("007\n", "007\n,MW,[MW]\n"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "empty columns": "Forecast\n" + "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "case and spaces": CLEAN.replace("snapshot", "TimeStamp").replace(",", " , "),
    "unknown time heading": CLEAN.replace("snapshot", "Zeit"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "date and time": CLEAN.replace("snapshot", "date,time").replace("31 ", "31,"),
    "descending": "time,Süd,007\n2030-01-31 13:00,2.25,0\n2030-01-31,1.5,1.2e3\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_variations(read, spelling):
    pd.testing.assert_frame_equal(read(SPELLINGS[spelling]), SERIES)


@pytest.mark.parametrize(
    "times",
    [
        ("2030-01-31T00:00:00.000", "2030-01-31T13:00:00.000"),
        ("2030/1/31 0:00", "2030/1/31 13:00"),
        ("31.01.2030 00:00", "31.01.2030 13:00"),
        ("1/31/2030 12:00 AM", "1/31/2030 1:00 PM"),
        ("31-Jan-30 00:00", "31-Jan-30 13:00"),
        ("January 31, 2030 00:00", "January 31, 2030 13:00"),
        ("2030-01-30 24:00", "2030-01-31 13:00"),
        ("2030013100", "2030013113"),
        ("47514", "47514,541667"),
    ],
)
def test_date_spellings(read, times):
    pd.testing.assert_index_equal(read(at(*times)).index, TIMES)


@pytest.mark.parametrize("suffix", TABULAR)
@pytest.mark.parametrize("kind", AXES)
def test_pandas_layouts_read_back(read, kind, suffix):
    expected, axis = cube(kind), AXES[kind][0]
    long = expected.to_dataframe("mw")
    two_rows = expected.stack(column=["name", axis]).to_pandas()
    by_label = long["mw"].unstack(axis).reindex(NAMES, level="name")
    layouts = [
        long,
        long.reset_index(),
        by_label,
        by_label.rename_axis([None, None]),
        long["mw"].unstack("name")[NAMES],
        two_rows,
        two_rows.swaplevel(axis=1),
        two_rows.rename_axis(index=None, columns=[None, None]),
    ]
    for frame in layouts:
        xr.testing.assert_allclose(read(frame, kind, suffix), expected, rtol=1e-14)


@pytest.mark.parametrize("kind", AXES)
def test_netcdf_reads_back(read, kind):
    xr.testing.assert_equal(read(cube(kind).T, kind, "nc").sel(name=NAMES), cube(kind))


@pytest.mark.parametrize("suffix", TABULAR)
def test_series_read_back(read, suffix):
    cases = pd.concat({1: SERIES, 2: SERIES[:1] * 2}, names=["case"])
    for frame in (SERIES, cases, SERIES.reset_index(drop=True).rename_axis("snapshot")):
        unnamed = frame.rename_axis([None] * frame.index.nlevels)
        for layout in (frame, unnamed, frame.stack().to_frame("value"), frame.reset_index()):
            pd.testing.assert_frame_equal(read(layout, suffix=suffix), frame)


def test_series_from_netcdf(read):
    for data in (xr.DataArray(SERIES), SERIES.to_xarray()):
        pd.testing.assert_frame_equal(read(data, suffix="nc"), SERIES)


@pytest.mark.parametrize(
    "text",
    [
        "name,Level 1,Level 2\nwind,10,20\n",
        "name,1.0,2.0\nwind,10,20\n",
        ",0,1\nwind,10,20\n",
        ",wind\n0,10\n1,20\n",
        "name,level,value\nwind,2,20\nwind,1,10\n",
    ],
)
def test_triggers_without_snapshots(read, text):
    expected = xr.DataArray([[10, 20]], [("name", ["wind"]), ("level", [1, 2])])
    xr.testing.assert_equal(read(text, "triggers"), expected)


def test_probabilities(read):
    triggers = read("level,probability,a,b\n2,75%,3,4\n1,0.25,1,2\n", "triggers")
    assert triggers.values.tolist() == [[1, 3], [2, 4]]
    assert triggers["probability"].values.tolist() == [0.25, 0.75]
    xr.testing.assert_equal(read(triggers, "triggers", "nc"), triggers)


@pytest.mark.parametrize("headings", ["P90;p10", "q0.9;q0.1", "90%;10 %", "0.9;0,1", "q90;q10"])
def test_quantile_spellings(read, headings):
    quantiles = read(f"time;name;{headings}\n0;wind;9;1\n", "quantiles")
    assert quantiles.to_series().to_dict() == {(0, "wind", 0.1): 1, (0, "wind", 0.9): 9}


def test_columns_in_any_order(read):
    offers = read("ramp,strike_up,name\n,30,gas\n", "offers")
    assert offers["strike_up"].to_dict() == {"gas": 30}


def test_offers_by_name(read):
    offers = read("Generator,Strike Up ($/MWh),ramp\nNA,30,\n007,,inf\n", "offers")
    assert list(offers) == ["strike_up", "ramp"]
    assert offers["ramp"].index.tolist() == ["NA", "007"]
    np.testing.assert_equal([s.values for s in offers.values()], [[30, np.nan], [np.nan, np.inf]])


@pytest.mark.parametrize("suffix", TABULAR)
def test_offers_by_snapshot(read, suffix):
    expected = {"strike_up": SERIES, "ramp": SERIES[["007"]]}
    offers = read(pd.concat(expected, axis=1), "offers", suffix)
    for key, frame in expected.items():
        pd.testing.assert_frame_equal(offers[key], frame)


def test_names_take_the_networks_spelling(read):
    names = pd.Index(["Wind North", "pv", "PV", "pv ", "Name"])
    series = read("time, wind  NORTH,PV,pv ,Name,other\n0,1,2,3,4,5\n", names=names)
    assert series.columns.tolist() == ["Wind North", "PV", "pv ", "Name", "other"]


def test_workbook_as_people_keep_it(read):
    rows = [[TIMES[0], "1,5", 1200], [TIMES[1], 2.25, 0]]
    book = workbook(["Forecast"], [], ["Time", "Süd", 7], *rows)
    book.active.merge_cells("A1:C1")
    book.active["C3"].number_format = "000"
    pd.testing.assert_frame_equal(read(book), SERIES)
    book.copy_worksheet(book.active).title = "Draft"
    with pytest.raises(InputError, match=r"'Sheet', 'Draft'.*sheet="):
        read(book)
    pd.testing.assert_frame_equal(read(book, sheet="Sheet"), SERIES)


def test_formula_without_result_is_not_an_empty_offer(read):
    with pytest.raises(InputError, match="'B2' have no stored result"):
        read(workbook(["name", "ramp"], ["gas", "=2*3"]), "offers")


AUTUMN = [f"2030-10-27 0{hour}:00" for hour in (1, 2, 2, 3)]
SPRING = [f"2030-03-31 0{hour}:00" for hour in (0, 1, 3)]
BERLIN = {"file_timezone": "Europe/Berlin", "timezone": "UTC"}


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        (at("01/02/2030"), "line 2: '01/02/2030'.*dayfirst=", {"dayfirst": True}, "2030-02-01"),
        (at("01/02/30"), "dayfirst=", {"dayfirst": False}, "2030-01-02"),
        (at("2030-01-01T00:00-05:30"), "timezone=", {"timezone": "UTC"}, "2030-01-01 05:30"),
        (at("2030-01-01 00:00Z"), "timezone=", {"timezone": "Asia/Tokyo"}, "2030-01-01 09:00"),
        ("time (UTC),a\n2030-01-01,0\n", "timezone=", {"timezone": "+01:00"}, "2030-01-01 01:00"),
        (at(1893456000), "timezone=", {"timezone": "UTC"}, "2030-01-01"),
        (at(*AUTUMN), "line 4.*repeated.*clock change.*timezone=", BERLIN, "2030-10-26 23:00"),
        (at(*SPRING), "line 4.*missing hour.*clock change.*timezone=", BERLIN, "2030-03-30 23:00"),
    ],
)
def test_a_setting_resolves_ambiguous_times(read, text, message, options, first):
    with pytest.raises(InputError, match=message):
        read(text)
    series = read(text, **options)["a"]
    assert series.index.tolist() == pd.date_range(first, periods=len(series), freq="h").tolist()
    assert series.tolist() == list(range(len(series)))


def test_clock_changes_in_the_networks_zone(read):
    assert read(at(*SPRING), timezone="Europe/Berlin").index.hour.tolist() == [0, 1, 3]
    with pytest.raises(InputError, match=r"line 3.*clock change repeats.*timezone='UTC'"):
        read(at("2030-10-27 02:00+02:00", "2030-10-27 02:00+01:00"), timezone="Europe/Berlin")


def test_a_setting_resolves_ambiguous_numbers(read):
    with pytest.raises(InputError, match=r"input\.csv: line 2: '1\.234'.*decimal="):
        read("time;a\n0;1.234\n")
    assert read("time;a\n0;1.234\n", decimal=",").iat[0, 0] == 1234
    assert read("time,a\n0,1.234\n").iat[0, 0] == 1.234


def test_other_encodings(read):
    assert read("time,Łódź\n0,1\n".encode("cp1250"), encoding="cp1250").columns[0] == "Łódź"


@pytest.mark.parametrize(
    ("text", "kind", "options", "message"),
    [
        ("", "series", {}, "no table"),
        (b"PK\x03\x04 cut short", "series", {}, "cannot be read"),
        (b"\xd0\xcf\x11\xe0\0\0", "series", {}, "save it as CSV"),
        ("time,Ветер\n0,1\n".encode("cp1251"), "series", {}, "encoding="),
        (CLEAN.replace("007\n", "007\n,kW,kW\n"), "series", {}, "line 2: 'kW'.*without a label"),
        ("time,a\n,1\n2030-01-01,2\n", "series", {}, "line 2: '1'.*without a label"),
        (CLEAN.partition("\n")[2], "series", {}, "Add a header row"),
        (CLEAN, "series", {"per_unit": True}, "'1.5'.*triggers= instead of triggers_pu="),
        (CLEAN, "series", {"names": ["SÜD", "süd"]}, "'Süd' may be any of 'SÜD', 'süd'"),
        (CLEAN, "series", {"timezone": "Mars"}, "no time zone"),
        (CLEAN, "triggers", {}, "column headed 'level'"),
        (CLEAN + "Later,3.75,1200\n", "series", {}, "line 4: 'Later' is not a date"),
        (CLEAN.replace("2.25", "2,25"), "series", {}, "line 3: '0' has no heading"),
        (CLEAN.replace("2.25", ""), "series", {}, "line 3: an empty cell"),
        (CLEAN.replace("2.25", "2 kW"), "series", {}, "line 3: '2 kW' is not a number"),
        (CLEAN.replace("007", "Süd"), "series", {}, "line 1: 'Süd' repeats"),
        (CLEAN.replace("13:00", "00:00"), "series", {}, "line 3.*repeats an earlier snapshot"),
        (CLEAN.replace("13:00", "13:00Z"), "series", {}, "line 2.*no UTC offset"),
        (CLEAN.replace("13:00", "25:00"), "series", {}, "line 3.*time of day"),
        (at("13/01/2030", "01/14/2030"), "series", {}, "line 3.*unlike the others"),
        ("time;a\n0;1,5\n1;2.5\n", "series", {}, "not a number with the decimal mark"),
        ("time,name,value\n0,a,1\n1,b,2\n", "series", {}, "no value for snapshot 0, name 'b'"),
        ("time,name,x,y\n0,a,1,2\n", "series", {}, "one column of values"),
        ("name,1,3\na,1,2\n", "triggers", {}, "gap in the levels"),
        ("name,level,prob,mw\na,1,1,5\nb,1,0.5,5\n", "triggers", {}, "line 3.*second probability"),
        ("time,name,p10,p90\n0,a,9,1\n", "quantiles", {}, "exceeded"),
        ("time,name,0.5,1\n0,a,1,2\n", "quantiles", {}, "'1' is not a quantile"),
        ("name,strike_upp\na,1\n", "offers", {}, "'strike_upp' is not part of an offer"),
    ],
)
def test_refusals(read, text, kind, options, message):
    with pytest.raises(InputError, match=message):
        read(text, kind, **options)


def test_limits(read, tmp_path):
    levels = pd.DataFrame({"wind": range(MAX_LEVELS + 1)})
    assert read(levels[:-1], "triggers").sizes["level"] == MAX_LEVELS
    with pytest.raises(InputError, match="101 levels are above the limit of 100"):
        read(levels, "triggers")
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="bytes are above the limit"):
        read_table(tmp_path / "huge.csv", "series")
