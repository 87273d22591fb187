"""Small files in the layouts that grid operators publish."""

import logging

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pypsa_flexoptions as fo

UTC = {"timezone": "UTC"}


@pytest.fixture
def read(tmp_path):
    def read(content, kind="series", **settings):
        path = tmp_path / "download"
        path.write_text(content) if isinstance(content, str) else content.save(path)
        return fo.read_table(path, kind, **settings)

    return read


def hours(first, count, step="h"):
    return list(pd.date_range(first, periods=count, freq=step))


@pytest.mark.parametrize(
    "text",
    [
        "MTU,w\n15.01.2030 00:00 - 15.01.2030 01:00,1\n15.01.2030 01:00 - 15.01.2030 02:00,2",
        "time,w\n2030-01-15T00:00/2030-01-15T01:00,1\n2030-01-15T01:00/2030-01-15T02:00,2",
        "Datum;Anfang;Ende;w\n15.01.2030;00:00;01:00;1\n15.01.2030;01:00;02:00;2",
        "Date;End;Start;w\nJan 15, 2030;1:00 AM;12:00 AM;1\nJan 15, 2030;2:00 AM;1:00 AM;2",
        "Datum von;Datum bis;w\n15.01.2030 00:00;15.01.2030 01:00;1\n"
        "15.01.2030 01:00;15.01.2030 02:00;2",
        "date,time,w\n2030-01-15,00:00 - 01:00,1\n2030-01-15,01:00 - 02:00,2",
        "date,time,w\n2030-01-15,00:00-01:00,1\n2030-01-15,01:00-02:00,2",
        "w,Start - End\n1,2030-01-15 00:00 - 2030-01-15 01:00\n2,2030-01-15 01:00 - 02:00",
        "w,Ende,Anfang,Datum\n1,01:00,00:00,15.01.2030\n2,02:00,01:00,15.01.2030",
        "Date,Hour Ending,w\n2030-01-15,1.0,1\n2030-01-15,2.0,2\nTotal,3.0,3",
        "date,hour,w\n2030-01-15,0,1\n2030-01-15,1,2",
        "Date,Hour Ending,w\n01/15/2030,1,1\n01/15/2030,2,2",
        "Date,HE,w\n01/15/2030,01:00,1\n01/15/2030,02:00,2",
        "Hour Ending,w\n01/15/2030 01:00,1\n01/15/2030 02:00,2",
        "period_end,w\n2030-01-15 01:00,1\n2030-01-15 02:00,2",
        "Year,Month,Day,Hour,Minute,w\n2030,1,15,0,0,1\n2030,1,15,1,0,2",
        "time,w\n2030-01-15 00:00,1\n2030-01-15 01:00,2\nTotal,3\nMean,1.5",
    ],
)
def test_a_row_is_stamped_with_the_start_of_its_interval(read, text):
    assert read(text)["w"].to_dict() == dict(zip(hours("2030-01-15", 2), [1, 2], strict=True))


@pytest.mark.parametrize(("count", "step"), [(24, "h"), (48, "30min"), (288, "5min")])
def test_periods_divide_the_day(read, count, step):
    rows = [f"2030,1,{day},{p},{p}" for day in (15, 16) for p in range(1, count + 1)]
    table = read("\n".join(["Year,Month,Day,Period,w", *rows]))
    assert list(table.index) == hours("2030-01-15", 2 * count, step)
    assert list(table) == ["w"]


def test_periods_of_unknown_length_need_a_heading(read):
    text = "Year,Month,Day,Period,w\n2030,1,15,1,5\n2030,1,15,2,6"
    with pytest.raises(fo.InputError, match=r"periods run from 1 to 2.*columns="):
        read(text)
    table = read(text, columns={"Period": "hour ending"})
    assert list(table.index) == hours("2030-01-15", 2)


def test_hours_counted_through_a_clock_change_need_a_zone(read):
    days = {30: 24, 31: 23}
    rows = [f"2030-03-{d},{h},1" for d, count in days.items() for h in range(1, count + 1)]
    with pytest.raises(fo.InputError, match="23 or 25 hours"):
        read("\n".join(["date,hour,w", *rows, "2030-04-01,1,1"]))


@pytest.mark.parametrize(
    "text",
    [
        "DeliveryDate,HourEnding,w,DSTFlag\n11/03/2030,01:00,1,N\n11/03/2030,02:00,2,N\n"
        "11/03/2030,02:00,3,Y\n11/03/2030,03:00,4,N",
        "Hour Ending,w\n11/03/2030 01:00,1\n11/03/2030 02:00,2\n11/03/2030 02:00 DST,3\n"
        "11/03/2030 03:00,4",
    ],
)
def test_the_repeated_hour_of_texas(read, text):
    with pytest.raises(fo.InputError, match="file_timezone="):
        read(text, dayfirst=False)
    table = read(text, dayfirst=False, file_timezone="America/Chicago", **UTC)
    assert table["w"].to_dict() == dict(
        zip(hours("2030-11-03 05:00", 4), [1, 2, 3, 4], strict=True)
    )


@pytest.mark.parametrize(
    ("heading", "noon"),
    [
        ("Time (UTC)", "12:00"),
        ("Time (UTC+1)", "11:00"),
        ("Local time (UTC-5)", "17:00"),
        ("Date (GMT+05:30)", "06:30"),
        ("MTU (CET/CEST)", "10:00"),
        ("cet_cest_timestamp", "10:00"),
        ("Time (Europe/London)", "11:00"),
        ("Datetime EPT", "16:00"),
    ],
)
def test_a_zone_in_the_heading(read, heading, noon):
    text = f"{heading},w\n2030-07-15 12:00,1\n2030-07-15 13:00,2"
    for settings in ({}, {"columns": {heading: "snapshot", "w": "w"}}):
        assert read(text, **UTC, **settings).index[0] == pd.Timestamp(f"2030-07-15 {noon}")


def test_a_zone_that_may_have_summer_time_or_not(read, caplog):
    text = "Time (CET),w\n2030-07-15 12:00,1\n2030-07-15 13:00,2"
    with pytest.raises(fo.InputError, match="file_timezone="):
        read(text, **UTC)
    assert read(text, file_timezone="+01:00", **UTC).index[0].hour == 11
    assert read(text, timezone="Europe/Berlin").index[0].hour == 12
    with caplog.at_level(logging.WARNING):
        assert read(text).index[0].hour == 12
    assert "states a time zone" in caplog.text


def test_entsoe_in_spring_has_an_empty_hour_and_gaps(read):
    rows = [
        f'"31.03.2030 0{h}:00 - 31.03.2030 0{h + 1}:00","7","{value}"'
        for h, value in enumerate(["10", "n/e", "", "30", "-"])
    ]
    text = "\n".join(['"Time (CET/CEST)","Forecast [MW] - DE","Actual [MW] - DE"', *rows])
    settings = {"columns": {"Actual [MW] - DE": "load"}, **UTC}
    with pytest.raises(fo.InputError, match=r"line 3.*'n/e'.*gaps=True"):
        read(text, **settings)
    table = read(text, gaps=True, **settings)
    assert list(table.index) == hours("2030-03-30 23:00", 4)
    np.testing.assert_equal(table["load"].to_numpy(), [10, np.nan, 30, np.nan])


def test_zones_behind_the_stamps(read):
    text = (
        "MTU (CET/CEST),w\n27/10/2030 02:00:00 (CEST) - 27/10/2030 02:00:00 (CET),1\n"
        "27/10/2030 02:00:00 (CET) - 27/10/2030 03:00:00 (CET),2"
    )
    assert list(read(text, **UTC).index) == hours("2030-10-27 00:00", 2)


def test_a_picked_column_is_converted_to_megawatts(read):
    text = (
        "Datum;Anfang;Ende;Wind [MWh] Original;Solar (kW);pv (MW)\n"
        "15.01.2030;00:00;00:15;1.000,5;500;1\n15.01.2030;00:15;00:30;10;250;2"
    )
    table = read(text, columns={"Wind [MWh] Original": "wind", "Solar (kW)": "solar"})
    assert list(read(text, columns={"pv (MW)": "pv"})) == ["pv"]
    assert table.to_dict("list") == {"wind": [4002, 40], "solar": [0.5, 0.25]}


ELIA = """Datetime;Resolution code;Region;Measured;Forecast;DA P10;DA P90;Decremental bid
2030-01-15T00:00:00+01:00;PT15M;Flanders;11;12;9;15;
2030-01-15T00:00:00+01:00;PT15M;Wallonia;21;22;19;25;'
2030-01-15T00:15:00+01:00;PT15M;Flanders;13;14;10;16;
2030-01-15T00:15:00+01:00;PT15M;Wallonia;23;24;20;26;
"""


def test_columns_and_rows_are_picked_from_among_text(read):
    with pytest.raises(fo.InputError, match=r"'Resolution code'.*holds text.*columns="):
        read(ELIA, **UTC)
    measured = read(ELIA, columns={"Region": "name", "Measured": "value"}, **UTC)
    assert measured.to_dict("list") == {"Flanders": [11, 13], "Wallonia": [21, 23]}
    columns = {"DA P10": "p10", "Forecast": "p50", "DA P90": "p90"}
    with pytest.raises(fo.InputError, match="rows="):
        read(ELIA, "quantiles", columns=columns, name="wind", **UTC)
    one = read(ELIA, "quantiles", columns=columns, rows={"Region": "wallonia"}, name="wind", **UTC)
    assert one.sel(name="wind").values.tolist() == [[19, 22, 25], [20, 24, 26]]
    with pytest.raises(fo.InputError, match=r"no column 'P10'.*'DA P10'"):
        read(ELIA, columns=["P10"])
    with pytest.raises(fo.InputError, match=r"no row has 'Brussels'.*flanders"):
        read(ELIA, rows={"Region": "Brussels"})


def test_with_names_a_remark_is_left_out_but_a_unit_is_not(read):
    text = "time,code,load\n2030-01-15 00:00,{0},7\n2030-01-15 01:00,{0},8"
    assert read(text.format("PT1H"), names=["load"]).to_dict("list") == {"load": [7, 8]}
    with pytest.raises(fo.InputError, match="'code' holds text, such as 'GW'"):
        read(text.format("GW"), names=["load"])


def test_one_farm_needs_its_name(read):
    text = "time,p10,p90\n2030-01-15 00:00,1,2\n2030-01-15 01:00,3,4"
    with pytest.raises(fo.InputError, match="name="):
        read(text, "quantiles")
    assert read(text, "quantiles", name="w").sel(name="w").values.tolist() == [[1, 2], [3, 4]]


def test_a_zone_before_99_quantiles_that_cross(read):
    shares = np.arange(1, 100) / 100
    values = shares.copy()
    values[[40, 41]] = values[[41, 40]]
    rows = [f"{z},20300115 {h}:00,{','.join(map(str, z * values))}" for z in (1, 2) for h in (1, 2)]
    text = "\n".join([f"ZONEID,TIMESTAMP,{','.join(map(str, shares))}", *rows])
    quantiles = read(text, "quantiles")
    with pytest.raises(fo.InputError, match="sort=True"):
        fo.triggers_from_quantiles(quantiles)
    triggers = fo.triggers_from_quantiles(quantiles, probabilities=[0.25, 0.5, 0.25], sort=True)
    assert triggers.sel(name="2", level=2).values == pytest.approx([1, 1])  # the mean of 0.5 to 1.5
    with pytest.raises(fo.InputError, match=r"'site' is no quantile.*columns="):
        read(text.replace("ZONEID", "site"), "quantiles")
    renamed = {"site": "name", "TIMESTAMP": "hour ending"}
    ending = read(text.replace("ZONEID", "site"), "quantiles", columns=renamed)
    assert ending.equals(quantiles.assign_coords(snapshot=hours("2030-01-15", 2)))


def test_members_as_rows(read):
    text = "member,2030-01-15 00:00,2030-01-15 01:00\n1,10,11\n2,20,21"
    members = read(text, "ensemble", name="w").sel(name="w")
    assert members.values.tolist() == [[10, 20], [11, 21]]
    with pytest.raises(fo.InputError, match="'mean' does not look like a member"):
        read(text + "\nmean,15,16", "ensemble", name="w")


@pytest.mark.parametrize("stranger", ["Actual", "ensemble mean", "price"])
def test_a_column_beside_the_members_is_none_of_them(read, stranger):
    text = f"time,control,m1,m2,m3,{stranger}\n2030-01-15 00:00,0,1,2,3,4"
    with pytest.raises(fo.InputError, match=f"{stranger}.*columns="):
        read(text, "ensemble", name="w")
    members = read(text, "ensemble", name="w", columns=["control", "m1", "m2", "m3"])
    assert members.values.ravel().tolist() == [0, 1, 2, 3]


def test_a_workbook_with_notes_and_a_formatted_cell_far_down(read):
    book = openpyxl.Workbook()
    for row in (["Source: the operator"], ["Unit", "MW"], ["Contact", "see the website"]):
        book.active.append(row)
    sheet = book.create_sheet("Data")
    for row in (["time", "w"], [1, 2], [2, 3], ["Total", 5]):
        sheet.append(row)
    sheet["XFD1048576"].number_format = "0.00"  # 17 billion cells, if all before it were read
    assert read(book)["w"].to_dict() == {1: 2, 2: 3}
