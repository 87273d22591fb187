"""A zone, an end of interval or a unit that a file states anywhere is used, or refused by name."""

import re

import pandas as pd
import pytest
import xarray as xr

import pypsa_flexoptions as fo
from tests.files.test_operator_layouts import UTC, hours, read  # noqa: F401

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


def under(heading):
    return f'time,"{heading}"\n2030-01-15 00:00,2000\n2030-01-15 00:30,2000\n'


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        *((h, 1e-3) for h in ["kW", "Load kW", "load-kw", "LoadkW", "P10 kW", "Load (net, kW)"]),
        *((h, 1e-3) for h in ["Farm 50 MW (kW)", "farm_1_kW", "需要\uff08kW\uff09", "Load_KW"]),
        ("Load GW", 1e3),
        ("Load MWh", 2),  # in half an hour
        ("GWh", 2e3),
        *((h, 1) for h in ["MW load", "Load / MW", "Load (MWh/h)", "Load (MWel)", "EUR / MWh"]),
        *((h, 1) for h in ["W", "Zone W", "DE0 0 onwind", "Farm 50 MW", "Farm 100 MW", "West End"]),
        *((h, 1) for h in ["Farm (50 MW)", "Watts Bar", "KW Nord", "Gwent", "PV 10 kWp"]),
        ("Farm 900 kW (MW)", 1),
    ],
)
def test_a_unit_anywhere_in_a_heading(read, heading, factor):  # noqa: F811
    for settings in ({"columns": {heading: "w"}}, {"name": "w"}):
        assert read(under(heading), **settings)["w"].tolist() == [2000 * factor] * 2


@pytest.mark.parametrize(
    "heading",
    [
        *["需要(万kW)", "Load (10 MW)", "Load in 100 MW", "Load (MW x 10)", "Load ('000 MWh)"],
        *["Load (10³ MW)", "Load, thousand MW", "Load (x1000)", "Load (W)", "Load [Wh]", "TWh"],
        *["Load (kVA)", "Load (GJ)", "Load (%)", "Load (kWel)", "Load (MW·h)", "Load in kilowatts"],
        *[
            "Load / GW",
            "Load/kW",
            "Load/10 MW",
            "LOADKW",
            "GW North",
            "Zone 1 kW",
            "kWh/h",
            "MW/min",
            "Load (MW) (kW)",
        ],
    ],
)
def test_what_looks_like_a_unit_is_refused_unless_it_is_a_name(read, heading):  # noqa: F811
    with pytest.raises(fo.InputError, match=f"{re.escape(heading)}.* looks like a unit"):
        read(under(heading), columns={heading: "w"})
    assert read(under(heading))[heading].tolist() == [2000] * 2
    assert read(under(heading), columns={heading: "w"}, names=[heading]).iat[0, 0] == 2000


@pytest.mark.parametrize(
    "text",
    [
        *(f"{title}\n{PLAIN}" for title in ["単位: 万kW", "In TWh", "Load in 10 MW", "Unit: W"]),
        "w in W\n" + PLAIN,
        PLAIN + "All values in thousand MW\n",
        "time,unit,w\n" + ROWS.format("W,"),
        "time,scale,w\n" + ROWS.format("万kW,"),
    ],
)
def test_an_unknown_unit_outside_the_heading(read, text):  # noqa: F811
    with pytest.raises(fo.InputError, match="looks like a unit"):
        read(text, columns=["w"])


def test_a_share_and_a_region_are_no_unknown_units(read):  # noqa: F811
    assert read("time,Wind (%)\n0,20%", name="w", per_unit=True).iat[0, 0] == 0.2
    assert read("time,state,w\n" + ROWS.format("GJ,"), columns=["w"]).iat[0, 0] == 2000


def test_a_unit_in_the_corner_or_in_the_second_header_row(read):  # noqa: F811
    assert read("Date / in kW,0:00,1:00\n2030-01-15,2000,0", name="w")["w"].tolist() == [2, 0]
    text = "name,w,w\nmember,a (kW),b (GW)\n2030-01-15 00:00,2000,3"
    assert read(text, "ensemble").values.ravel().tolist() == [2, 3000]


def test_offers_are_not_per_kilowatt_hour(read):  # noqa: F811
    with pytest.raises(fo.InputError, match="kWh"):
        read("Strikes in ct/kWh\nname,strike_up\ngas,5\n", "offers")


@pytest.mark.parametrize(
    ("heading", "first"),
    [
        *(
            (h, "00:00")
            for h in ["INTERVALEND", "endtime", "IntervalEndLocal", "ValidTo", "TODATE"]
        ),
        *((h, "00:00") for h in ["Endzeit", "Heure de fin", "End (from SCADA)", "Time (ends)"]),
        *((h, "01:00") for h in ["Calendar time", "Start (up to date)", "Time (adjusted to UTC)"]),
    ],
)
def test_a_heading_that_says_end(read, heading, first):  # noqa: F811
    assert list(read(PLAIN.replace("time", heading), **UTC).index) == hours(
        f"2030-01-15 {first}", 2
    )


@pytest.mark.parametrize(
    ("title", "heading"),
    [("", "SETTLEMENTEND"), ("", "Start/End"), ("", "Finish"), ("Stamps mark the end\n", "time")],
)
def test_what_may_be_an_end_is_refused_until_the_user_says(read, title, heading):  # noqa: F811
    text = title + PLAIN.replace("time", heading)
    with pytest.raises(fo.InputError, match="'start' or 'end' with columns="):
        read(text)
    assert read(text, columns={heading: "start"}).index[0].hour == 1
    assert read(text, columns={heading: "end"}).index[0].hour == 0


def test_an_end_in_the_heading_of_the_values_but_not_in_a_date(read):  # noqa: F811
    assert read(PLAIN.replace("w", "Load (hour ending)"), name="w").index[0].hour == 0
    assert read("For the period ending 2030-01-31\n" + PLAIN).index[0].hour == 1


def two_times(first, second, later, spelled="2030-01-15 {:02}:00"):
    """The first column has 01:00 to 03:00, and the second is some hours `later`."""
    rows = [f"2030-01-15 {h:02}:00,{spelled.format(h + later)},{h}" for h in (1, 2, 3)]
    return "\n".join([f"{first},{second},w", *rows])


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (two_times("Interval", "GMTIntervalEnd", 6), UTC),
        (two_times("Interval", "GMTIntervalEnd", 6), {}),
        (two_times("Interval", "GMTIntervalEnd", 6), {"file_timezone": "US/Central", **UTC}),
        (two_times("time", "period_end", 0), {}),
        (two_times("time", "time_utc", -1), UTC),
        (two_times("Start", "End (UTC+1)", 1), UTC),
        (two_times("time", "To", 0, "{:02}:00"), {}),
        (two_times("time", "HE", 0, "{}"), {}),
    ],
)
def test_a_second_column_of_times_that_contradicts_the_first(read, text, settings):  # noqa: F811
    with pytest.raises(fo.InputError, match=re.escape(f"{text.split(',')[1]!r} gives other times")):
        read(text, columns={text.split(",")[0]: "snapshot", "w": "w"}, **settings)


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (two_times("time", "period_end", 1), {}),
        (two_times("time", "End", 0, "2030-01-15 {:02}:59"), {}),
        (two_times("time", "HE", 1, "{}"), {}),
        (two_times("time", "time_utc", -1), {"timezone": "Europe/Berlin"}),
        (two_times("time", "GMTIntervalEnd", 7), {"timezone": "US/Central"}),
        (two_times("time", "End (CET)", 1), {"file_timezone": "+01:00", "timezone": "+01:00"}),
        (two_times("time", "issued (UTC)", 0, "2030-01-14 12:00"), UTC),
    ],
)
def test_or_bears_it_out(read, text, settings):  # noqa: F811
    table = read(text, columns={"time": "snapshot", "w": "w"}, **settings)
    assert list(table.index) == hours("2030-01-15 01:00", 3)


def test_a_second_column_of_times_through_a_clock_change(read):  # noqa: F811
    starts = pd.date_range("2030-03-30 22:00", periods=6, freq="h", tz="UTC")
    local = starts.tz_convert("Europe/Berlin").strftime("%Y-%m-%d %H:%M")
    rows = [f"{a},{b:%Y-%m-%d %H:%M},1" for a, b in zip(local, starts.shift(1), strict=True)]
    for count in (1, 6):
        text = "\n".join(["time,End (UTC),w", *rows[:count]])
        table = read(text, file_timezone="Europe/Berlin", **UTC)
        assert list(table.index) == hours("2030-03-30 22:00", count)


def test_both_remedies_for_a_second_column_of_times(read):  # noqa: F811
    text = two_times("Interval", "GMTIntervalEnd", 6)
    expected = hours("2030-01-15 06:00", 3)  # the first hour ends at 07:00 GMT
    assert list(read(text, columns={"GMTIntervalEnd": "snapshot"}, **UTC).index) == expected
    local = read(text, columns={"Interval": "end", "w": "w"}, file_timezone="US/Central", **UTC)
    assert list(local.index) == expected


@pytest.mark.parametrize(
    ("footer", "factor"),
    [("Provisional", 1), ("Source: the operator, 2030, page 3", 1), ("Total,6\nAll in kW", 1e-3)],
)
def test_a_footer_is_skipped_and_what_it_states_is_used(read, footer, factor):  # noqa: F811
    assert read(PLAIN + footer).to_dict("list") == {"w": [2000 * factor, 4000 * factor]}


def test_a_last_row_without_values_is_no_footer(read):  # noqa: F811
    with pytest.raises(fo.InputError, match="line 4: an empty cell"):
        read(PLAIN + "2030-01-15 03:00,")
    with pytest.raises(fo.InputError, match="line 3: an empty cell"):
        read("name,1,2\nwind,1,2\nDE0 0 onwind,,", "triggers")
