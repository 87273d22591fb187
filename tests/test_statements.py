"""A zone, an end of interval or a unit that a file states anywhere is used, or refused by name."""

import pandas as pd
import pytest
import xarray as xr

import pypsa_flexoptions as fo
from tests.test_operator_files import UTC, hours, read  # noqa: F401

ROWS = "2030-01-15 01:00,{0}2000\n2030-01-15 02:00,{0}4000\n"
PLAIN = "time,w\n" + ROWS.format("")


@pytest.mark.parametrize(
    ("text", "settings", "first", "megawatts"),
    [
        ("Output in kW\n" + PLAIN, {}, "01:00", 2),
        ("A farm of 900 kW, made at 12:00 UTC in the West, EUR/MWh\n" + PLAIN, {}, "01:00", 2000),
        ("# v in kW, w in GW\ntime,v,w\n" + ROWS.format("1,"), {"columns": ["w"]}, "01:00", 2e6),
        ("time,unit,w\n" + ROWS.format("kWh,"), {"columns": ["w"]}, "01:00", 2),
        ("time,name,load (kW)\n" + ROWS.format("w,"), {}, "01:00", 2),
        ("All times are hour ending\n" + PLAIN, {}, "00:00", 2000),
        ("Times in Europe/Berlin\n" + PLAIN, UTC, "00:00", 2000),
        ("time,zone,w\n" + ROWS.format("UTC-5,"), {"columns": ["w"], **UTC}, "06:00", 2000),
        ("Hour Ending,w\n1/15/2030 1 a.m. PST,2000\n1/15/2030 2 a.m. PST,4000", UTC, "08:00", 2000),
        ("Date,0:00,1:00\n2030-01-15,2000,4000", {"name": "w"}, "00:00", 2000),
        (
            "C,a,b,c,d\nI,T,made,w\nD,2030-01-15 01:00,2030-01-16 09:00,2000\n"
            "D,2030-01-15 02:00,2030-01-16 09:00,4000\nC,end",
            {"columns": {"T": "hour ending", "w": "w"}},
            "00:00",
            2000,
        ),
    ],
)
def test_a_statement_is_used(read, text, settings, first, megawatts):  # noqa: F811
    table = read(text, **settings)
    assert list(table.index) == hours(f"2030-01-15 {first}", 2)
    assert table["w"].tolist() == [megawatts, 2 * megawatts]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("Some in kW, some in GW\n" + PLAIN, "'kW', 'GW'"),
        ("time,zone,w\n" + ROWS.format("EST,"), "EST.*file_timezone"),
        ("time,kind,note,at,w\n" + ROWS.format("a,b,2030-01-15T01:00+01:00,"), "'at'.*offset"),
        ("time,w\n2030-01-15 01:00 CST,1\n2030-01-15 02:00 CST,2", "China"),
    ],
)
def test_or_it_is_refused_by_name(read, text, named):  # noqa: F811
    with pytest.raises(fo.InputError, match=named):
        read(text, columns=["w"], **UTC)


def test_a_row_for_each_day_with_the_ends_of_its_intervals(read):  # noqa: F811
    table = read("Date,12:00,24:00\n2030-01-15,1,2\n2030-01-16,3,4", name="w")
    assert table["w"].to_dict() == dict(
        zip(hours("2030-01-15", 4, "12h"), [1, 2, 3, 4], strict=True)
    )


@pytest.mark.parametrize(("first", "count"), [("2030-03-30 00:00", 46), ("2030-10-25 23:00", 50)])
def test_periods_counted_through_a_clock_change(read, first, count):  # noqa: F811
    days = zip(
        pd.date_range(pd.Timestamp(first).ceil("D"), periods=3), (48, count, 48), strict=True
    )
    rows = [f"{day:%Y-%m-%d},{k + 1},1" for day, periods in days for k in range(periods)]
    text = "\n".join(["date,period,w", *rows])
    assert list(read(text, file_timezone="Europe/London", **UTC).index) == hours(
        first, len(rows), "30min"
    )


def test_the_unit_of_a_netcdf_variable(tmp_path):
    wind = xr.DataArray([2000.0, 4000], {"time": hours("2030-01-15", 2)}, attrs={"units": "kW"})
    wind.rename("w").to_netcdf(tmp_path / "wind.nc")
    assert fo.read_table(tmp_path / "wind.nc", "series")["w"].tolist() == [2, 4]


def test_offers_end_before_their_total_and_are_in_megawatts(read):  # noqa: F811
    text = "name,ramp\ngas,100\nMax,40\nTotal,140\n"
    assert read(text, "offers", names=["gas", "Max"])["ramp"].to_dict() == {"gas": 100, "Max": 40}
    with pytest.raises(fo.InputError, match="kW"):
        read("Ramps in kW\n" + text, "offers")
