"""Tables in the layouts of agencies, loggers and programs. The numbers are invented."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fvkit as fv

VALUES = [1.5, 2.5, 3.5]
HOURLY, DAILY, TENS = [0, 3600, 7200], [0, 86400, 172800], [0, 10, 20]
UNEVEN = [0, 90000, 180000]  # 9:30, 10:30 and 11:30 on three days
DAYS = ["2024-01-31", "2024-02-01", "2024-02-02"]
HOURS = ["2024-01-31 23:00", "2024-02-01 00:00", "2024-02-01 01:00"]
STAMPS = ["2024013123", "2024020100", "2024020101"]
DAY_PARTS = ["2024,1,31", "2024,2,1", "2024,2,2"]
HOUR_PARTS = ["2024,1,31,23", "2024,2,1,0", "2024,2,1,1"]
SPRING = ["2024-03-31 01:00", "2024-03-31 03:00", "2024-03-31 04:00"]
COUNT = [1, 2, 3]


def table(header, row, *columns):
    """Fill `row` three times from `columns`, and its field v from VALUES."""
    rows = [row.format(*cells, v=v) for v, *cells in zip(VALUES, *columns, strict=True)]
    return "\n".join([header, *rows, ""])


EXPORTS = {
    "USGS": (
        table(
            "# USGS\nagency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\tcd\n5s\t15s\t20d\t6s\t14n\t10s",
            "USGS\t01234567\t2024-11-03 {}\t{v}\tP",
            ["00:00\tEDT", "01:00\tEDT", "01:00\tEST"],
        ),
        None,
        HOURLY,
    ),
    "NOAA tides": (
        table(
            "Date \t\tDay\tTime\tPred(Ft)\tPred(cm)\tHigh/Low",
            "2025/01/01\tWed\t{}\t{v}\t\t244\t\t\tH",
            ["11:10 AM", "12:10 PM", "01:10 PM"],
        ),
        "Pred(Ft)",
        HOURLY,
    ),
    "NDBC": (
        table(
            "#YY  MM DD hh mm WDIR WVHT\n#yr  mo dy hr mn degT    m",
            "2024 {} 50 120  {v}",
            ["01 31 23", "02 01 00", "02 01 01"],
        ),
        "WVHT",
        HOURLY,
    ),
    "KNMI": (
        table(
            "VV = visibility (0=under 100m, 1=100-200m, 2=200-300m)\n\n# STN,YYYYMMDD,   HH,  RH\n",
            "  260,{},   {v}",
            ["20240131,23", "20240131,24", "20240201,1"],
        ),
        "RH",
        HOURLY,
    ),
    "KNMI script": (
        table("# STN,YYYYMMDD,H,RH", "260,20240131,{},{v}", COUNT),
        "RH",
        HOURLY,
    ),
    "DWD": (table("STATIONS_ID;MESS_DATUM;R1;eor", "44;{}; {v};eor", STAMPS), None, HOURLY),
    "SMHI": (
        table(
            "Stationsnamn;Stationsnummer\nLund;53430\n\nFrån;Höjd;Latitud\n"
            "1961-01-01 00:00:00;73.0;55.7089\n\nDatum;Tid (UTC);Nederbörd;Kvalitet",
            "{};06:00:00;{v};G",
            DAYS,
        ),
        "Nederbörd",
        DAILY,
    ),
    "GRDC": (table("# DATA\nYYYY-MM-DD;hh:mm; Value", "{};--:--;  {v}", DAYS), None, DAILY),
    "NASA POWER": (table("YEAR,DOY,RAIN", "2024,{},{v}", [31, 32, 33]), None, DAILY),
    "Campbell": (
        table(
            '"TOA5","Site","CR1000","1234"\n"TIMESTAMP","RECORD","Lvl"\n"TS","RN","m"\n"","","Avg"',
            '"{}:00",{},{v}',
            HOURS,
            COUNT,
        ),
        None,
        HOURLY,
    ),
    "HOBO": (
        table(
            '"Plot Title: 123"\n"#","Date Time, GMT-05:00","Abs Pres, kPa","Temp, °C"',
            "{},01/31/2024 {},{v},4.1",
            COUNT,
            ["11:00:00 AM", "12:00:00 PM", "01:00:00 PM"],
        ),
        "Abs Pres",
        HOURLY,
    ),
    "Diver": (table("Date/time;Pressure[cm]", "{};{v}", HOURS) + "END OF DATA\n", None, HOURLY),
    "pandas series": (table(",0", "{},{v}", DAYS), None, DAILY),
    "pandas numeric index": (table(",0", "{},{v}", TENS), None, TENS),
    "pandas twice": (table(",Unnamed: 0,t,h", "{0},{0},{1},{v}", COUNT, TENS), None, TENS),
    "pandas index": (table(",elapsed,h", "{},{},{v}", COUNT, TENS), "h", TENS),
    "R csv2": (table('"";"t";"h"', '"{}";{};{v}', COUNT, TENS).replace(".", ","), None, TENS),
    "R table": (table('"t" "h" "q"', '"{}" {} {v} 7', COUNT, TENS), "h", TENS),
    "savetxt": (table("", "{:.18e} {v}", [0, 10, 20]), None, TENS),
    "stamps": (table("time,h", "{}00,{v}", STAMPS), None, HOURLY),
    "stamps as floats": (table("", "{}00.0 {v}", STAMPS), None, HOURLY),
    "basic ISO": (table("", "20240131T0{}0000Z,{v}", COUNT), None, HOURLY),
    "padded clock": (table("", "{} {} {v}", DAYS, ["0930", 1030, 1130]), None, UNEVEN),
    "French clock": (table("Date;Heure;h", "{};{}h30;{v}", DAYS, [9, 10, 11]), None, UNEVEN),
    "clock first": (table("time,date,h", "{}:30,{},{v}", [9, 10, 11], DAYS), None, UNEVEN),
    "AM column": (
        table("Date,Time,,h", "1/31/2024,{},{v}", ["11:00,AM", "12:00,PM", "1:00,PM"]),
        None,
        HOURLY,
    ),
    "A and P": (table("", "1/31/2024,{},{v}", ["11:00,A", "12:00,P", "1:00,P"]), None, HOURLY),
    "A and P as flags": (table("t,h,flag", "{},{v},{}", HOURS, "APP"), None, HOURLY),
    "Spanish": (
        table("Fecha;Hora;h", "31/01/2024;{} m.;{v}", ["11:00 a.", "12:00 p.", "1:00 p."]),
        None,
        HOURLY,
    ),
    "Czech": (table("Datum;H", "{} 2024;{v}", ["31. 1.", "1. 2.", "2. 2."]), None, DAILY),
    "Japanese": (table("日付,水位", "2024年2月{}日,{v}", COUNT), None, DAILY),
    "zone words": (table("", "{} {} {v}", SPRING, ["CET", "CEST", "CEST"]), None, HOURLY),
    "zone name": (table("time,tz,h", "{},Europe/Paris,{v}", SPRING), None, HOURLY),
    "zone hours": (table("time,UTC offset,h", "{},{},{v}", SPRING, [1, 2, 2]), "h", HOURLY),
    "flags like zones": (table("date,h,flag", "{},{v},{}", DAYS, ["EST", "ADT", "EST"]), 1, DAILY),
    "day first": (table("day,month,year,h", "{},2,2024,{v}", COUNT), None, DAILY),
    "parts in Italian": (table("anno,mese,giorno,h", "{},{v}", DAY_PARTS), None, DAILY),
    "parts unnamed": (table("", "{},{v}", DAY_PARTS), None, DAILY),
    "parts with hours": (table("YEAR,MO,DY,HR,T2M", "{},{v}", HOUR_PARTS), None, HOURLY),
    "rain in mm": (table("year,mm", "{},{v}", [2001, 2002, 2003]), None, [2001, 2002, 2003]),
    "counted minutes": (table("min,sum,h", "{},{},{v}", COUNT, TENS), "h", COUNT),
    "steps": (table("Time step,Elapsed,h", "{},{},{v}", COUNT, TENS), "h", TENS),
    "Unix": (table("time,h", "{},{v}", np.add(HOURLY, 1706742000)), 1, np.add(HOURLY, 1706742000)),
    "doubled tab": (table("date\t\th\tq", "{}\t{v}\t30", DAYS), "h", DAILY),
    "leading tab": (table("\tdate\th\tq", "{}\t{v}\t30", DAYS), "h", DAILY),
    "tab after #": (table("#\tt\th\tq", "{}\t{v}\t30", TENS), "h", TENS),
    "one name for two": (table("Date Time\th\tq\tnote", "{}\t0:00\t7\t{v}", DAYS), "q", DAILY),
    "aligned gap": ("t  h    q\n0  1.5  7\n10 2.5\n20 3.5\n", "h", TENS),
}


@pytest.mark.parametrize(("text", "column", "times"), EXPORTS.values(), ids=EXPORTS)
def test_ordinary_exports_need_no_options(saved, text, column, times):
    series = fv.read_series(saved(text), column)
    assert series.times.tolist() == list(times)
    assert series.values.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "column", "option", "value", "times"),
    [
        (table("t,h", "{},{v}", [240131, 240201, 240202]), 1, "date_format", "%y%m%d", DAILY),
        (table("t,h", "{},{v}", [2023364, 2023365, 2024001]), 1, "date_format", "%Y%j", DAILY),
        (table("t,h", "{},{v}", [31012024, 1022024, 2022024]), 1, "date_format", "%d%m%Y", DAILY),
        (table("t,h", "{},{v}", [1145, 1200, 1215]), 1, "date_format", "%H%M", [0, 900, 1800]),
        (table("t,h", "{},{v}", [115950, 120000, 120010]), 1, "date_format", "%H%M%S", TENS),
        (table("", "{:.18e} {v}", map(int, STAMPS)), 1, "date_format", "%Y%m%d%H", HOURLY),
        (table("", "{:,};{v}", map(int, STAMPS)), 1, "date_format", "%Y%m%d%H", HOURLY),
        (table("t,h", "{},{v}", [1145, 1200, 1215]), 1, "time_scale", 1, [1145, 1200, 1215]),
        (table("", "{} {} {v}", COUNT, TENS), 2, "time", 1, TENS),
        (table(",secs,h", "{},{},{v}", [3, 7, 19], TENS), "h", "time", "secs", TENS),
        (table("date,time,h", "{},{},{v}", DAYS, [930, 1030, 1130]), 2, "time", [0, 1], UNEVEN),
        (table("t,clock,h", "{},9:30,{v}", TENS), "h", "time", [0], TENS),
        (table("date,h,sun", "{},{v},{}:10", DAYS, COUNT), "h", "time", [0], DAILY),
        (table("", "{},{v}", HOUR_PARTS), 4, "time", [0, 1, 2, 3], HOURLY),
        (table("", "101,2024,{},{v}", ["31,2300", "31,2400", "32,100"]), 4, "time", COUNT, HOURLY),
        (table("t\t\th\tq", "{}\t{v}\t8\tok", TENS), "h", "separator", " ", TENS),
        (table("t\t\th\tq\tnote", "{}\t{v}\t8", TENS), 1, "skip", [1], TENS),
        (table("t,h", "{},{v}", TENS) + "Total,7.5", 1, "skip", [5], TENS),
        ("t a h b\n0 1 1.5 9\n5 2 9\n10 1 2.5 9\n20 1 3.5 9", "h", "skip", [3], TENS),
        (
            table("t,,h", "{},{},{v}", SPRING, ["IST", "IDT", "IDT"]),
            2,
            "zones",
            {"IST": 2, "IDT": 3},
            HOURLY,
        ),
        (table("t,dst,h", "{},{},{v}", SPRING, [0, 1, 1]), "h", "zones", {0: 1, 1: 2}, HOURLY),
        (table("t,offset,h", "{},{},{v}", HOURS, [0, 1, 1]), "h", "zones", {}, HOURLY),
        (table("t,h", "{},{v}{}", TENS, ["", "M", ""]), 1, "keep_flags", ["M"], TENS),
        (table("t,h\n-5,Ice", "{},{v}", TENS), 1, "missing", "skip", TENS),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(saved, text, column, option, value, times):
    with pytest.raises(fv.InputError, match=f"{option}="):
        fv.read_series(saved(text), column)
    series = fv.read_series(saved(text), column, **{option: value})
    assert series.times.tolist() == times
    assert series.values.tolist() == VALUES


def test_a_time_in_two_units_is_not_read_as_one(saved):
    path = saved(table("day,hour,h", "{},{v}", ["1,12", "2,0", "3,6"]))
    with pytest.raises(fv.InputError, match="only a part of the time.*date_format="):
        fv.read_series(path, "h")
    series = fv.read_series(path, "h", time=[0, 1], date_format="%j %H")
    assert (series.times / 3600).tolist() == [0, 12, 42]


def test_unnamed_digits_after_a_date_get_a_warning(saved):
    path = saved(table("", "{} {} {v}", DAYS, [930, 1030, 1130]))
    with pytest.warns(fv.FvkitWarning, match=r"time of day.*time=\[0, 1\]"):
        fv.read_series(path, 2)


def test_an_origin_with_a_zone_meets_a_column_of_zones(saved):
    path = saved(table("t,tz,h", "{},EST,{v}", HOURS))
    assert fv.read_series(path, origin="2024-02-01T04:00Z").times.tolist() == HOURLY


def test_flagged_values(saved):
    path = saved("t h\n0 1.5\n1 2.5M\n2 -99.000N\n3 <0.05\n4 Ice\n5 -9999\n6 3.5\n")
    series = fv.read_series(path, keep_flags=["M"], missing=["N", "<", -9999])
    assert series.values.tolist() == VALUES
    with pytest.warns(fv.FvkitWarning, match="flags '<', 'M', 'N' are left out, 3 in all"):
        assert fv.read_series(path, missing=-9999).values.tolist() == [1.5, 3.5]


@pytest.mark.parametrize("label", ["Total", "SUM:", "Grand total", "Summe", "Mean", "max"])
def test_a_summary_row_is_no_point(saved, label):
    path = saved(f"name,x,y,top\nA,10,20,12\nB,15,20,14\nC,15,26,11\n{label},40,66,37\n")
    with pytest.raises(fv.InputError, match=r"line 5.*skip=\[5\]"):
        fv.read_points(path)
    assert fv.read_points(path, skip=[5]).values.tolist() == [12, 14, 11]


@pytest.mark.parametrize("label", ["", "Yhteensä"])
def test_a_total_under_any_name_is_noticed(saved, label):
    with pytest.warns(fv.FvkitWarning, match="line 5 is the sum of the rows above"):
        fv.read_points(saved(f"n,x,y,top\nA,10,20,12\nB,15,20,14\nC,15,26,11\n{label},40,66,37\n"))


@pytest.mark.parametrize("header", [",x,y,z", "No.,x,y,z", '"x" "y" "z"'])
def test_row_numbers_are_no_coordinates(saved, header):
    row = '"{}" {} 5 {v}' if " " in header else "{},{},5,{v}"
    data = fv.read_points(saved(table(header, row, COUNT, TENS)))
    assert data.points.tolist() == [[0, 5], [10, 5], [20, 5]]
    assert data.values.tolist() == VALUES


@settings(max_examples=60)
@given(
    start=st.integers(0, 2 * 10**7),
    steps=st.lists(st.integers(1, 3000), min_size=2, max_size=6),
    form=st.sampled_from(
        ["%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%d|%H:%M", "%Y|%m|%d|%H|%M", "%d %b %Y|%I:%M|%p"]
    ),
    separator=st.sampled_from([",", ";", "\t", " "]),
    numbered=st.booleans(),
)
def test_written_times_come_back(saved, start, steps, form, separator, numbered):
    minutes = np.cumsum([0, *steps])
    dates = (np.datetime64("1990-01-01T00:00") + start + minutes).tolist()
    names = {1: "when", 2: "day|time", 3: "day|time|half", 5: "year|month|day|hour|minute"}
    lines = ["id|" * numbered + names[form.count("|") + 1] + "|h"]
    lines += [f"{row}|" * numbered + f"{date:{form}}|{row}.5" for row, date in enumerate(dates)]
    series = fv.read_series(saved("\n".join(lines).replace("|", separator)), "h")
    assert series.origin == dates[0]
    assert series.times.tolist() == (60 * minutes).tolist()
