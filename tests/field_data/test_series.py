from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fvkit as fv

DAY = 86400


@pytest.mark.parametrize(
    ("method", "expected"), [("linear", [2, 2, 3, 4, 2, 0, 0]), ("step", [2, 2, 2, 4, 4, 0, 0])]
)
def test_scalars_and_arrays_agree(method, expected):
    series = fv.TimeSeries([0, 1, 3], [2, 4, 0], method=method, hold=True)
    times = [-9, 0, 0.5, 1, 2, 3, 9]
    assert series(times).tolist() == [series(t) for t in times] == expected


def test_round_off_neither_leaves_the_record_nor_delays_a_step():
    series = fv.TimeSeries([0, 0.8, 1], [1, 2, 3], method="step")
    assert series(0.7 + 0.1) == series([0.7 + 0.1])[0] == 2
    assert series(1 + 1e-13) == 3
    for t in (1.001, [0.5, -0.001]):
        with pytest.raises(fv.InputError, match="runs from 0 to 1.*hold=True"):
            series(t)
    with pytest.raises(fv.InputError, match="finite"):
        series(np.nan)


def test_the_record_is_a_private_copy():
    values = np.array([1.0, 2.0])
    series = fv.TimeSeries([0, 1], values)
    values[0] = 9
    assert series(0) == 1
    assert not series.values.flags.writeable


@pytest.mark.parametrize(
    "text",
    [
        "t,h\n0,-1.5\n2,1234.5\n",
        "0 -1.5\n2 1234.5",
        "0 -1,5\n2 1234,5",
        "0 , -1.5\n2 , 1234.5",
        "0,\t-1.5\n2,\t1234.5",
        "0|-1.5\n2|1234.5",
        "0\t\t-1.5\n2\t\t1234.5",
        "t;h;\n0;-1,5;\n;;\n2;1.234,5;\n;;\n",
        "t;h\n0;−1,5\n2;1\u202f234,5\n",
        '"t","h"\n"0","-1.5"\n"2","1,234.5"\n',
        "sep=;\nt;h\n0;-1.5\n2;1'234.5\n",
        "Gauge 5, north pier\nLatitude,52.1\n\ntime,level\ns,m\n0,-1.5\n\n2,1234.5\n",
        "Gauge 5 at 12 m\n0 -1.5\n2 1234.5",
        "% t h\n0.0D0 -1.5D0 # low\n# pause\n2.0D0 1.2345D+03\n",
        "level,time (s),remark\n-1.5,0,checked 3 times\n1234.5,2\n",
        "time,7\n0,-1.5\n2,1234.5\n",
        "t,h\n2,1234.5\n0,-1.5\n0,-1.5\n",
    ],
)
def test_every_spelling_gives_the_same_series(saved, text):
    series = fv.read_series(saved(text))
    assert_array_equal(series.times, [0, 2])
    assert_array_equal(series.values, [-1.5, 1234.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        ("t,h\n", "no table"),
        ("t;h\n0;1,234\n1;2,345", "line 2, column 'h': '1,234' could be 1.234 or 1234.*decimal="),
        ("t;h\n0;1.234\n1;2.345", "'1.234' could be"),
        ("t\th\n0\t998\n1\t1.002", "'1.002' could be"),
        ("0 1.234\n1 1,5\n2 1.301", "'1.234' could be"),
        ("0 1.25\n1 1,5", "line 2.*does not fit the decimal mark"),
        ("t,h\n0,1,5\n1,2,5", "names 2 columns, but the rows have 3"),
        ("t,h\n0,1\n1,1,234\n2,3\n3,4", "line 3.*has 3 cells"),
        ("t,h,\n0,1,\n1,1,234\n2,3,\n3,4,\n4,4,", "names 2 columns, but the rows have 3"),
        ("t,h\n0,1\n1,2\n3", "line 4.*has 1 cells"),
        ("t,h\n0,about 1\n1,2\n2,3", "line 2, column 'h': 'about 1'"),
        ("t,h\nabout 0,1\n1,2\n2,3", "line 2, column 't': 'about 0'"),
        ("t,h\nstart,1\n1,2\n2,3", "line 2, column 't': 'start'"),
        ("t,h\n0,1\n#N/A,2\n2,3", "line 3.*missing"),
        ("t,h\n0,1\n1,\n2,3", 'line 3.*missing="skip"'),
        ("t,h\n0,1\n1,1_0\n2,3", "line 3.*'1_0'"),
        ("t,h\n0,1\n1,inf\n2,3", "line 3.*'inf'"),
        ("t,h\n0,1\n1,2\nTotal,3", "line 4.*'Total'.*skip="),
        ("t,h\n0,1\n2,2\n1,3\n3,3", "line 4: the time 1 is out of order"),
        ("t,h\n0,1\n0,2", "line 3: the time 0 has two values"),
        ("1," * 120, "18, 19, 20 and 99 more. Choose with column="),
        ("t,a,b\n0,1,2\n1,2,3", "'a', 'b'. Choose with column="),
        ('t,"h\n(m)"\n0,1\n1,2', "line 1: a quote opens"),
        ("date,h\n01/02/2024,1\n01/03/2024,2", "line 2: '01/02/2024'.*day_first="),
        ("date,h\n13/02/2024,1\n02/14/2024,2", "line 3: '02/14/2024'"),
        ("date,h\n13/02/24,1\n14/02/24,2", "two digits.*date_format="),
        ("date,h\n45293,1\n45294,2", "time_scale=86400"),
        ("t,h\n10:00,1\n10:30,2", "date_format="),
        ("t,h\n2024-01-01T00:00Z,1\n2024-01-02T00:00,2", "line 3.*time zone"),
    ],
)
def test_doubtful_files_are_refused(saved, text, message):
    with pytest.raises(fv.InputError, match=message):
        fv.read_series(saved(text))


@pytest.mark.parametrize(
    ("text", "options", "times", "values"),
    [
        ("0;1,234\n1;2", {"decimal": ","}, [0, 1], [1.234, 2]),
        ("0;1,234\n1;2", {"decimal": "."}, [0, 1], [1234, 2]),
        ("0;1.234\n1;2", {"decimal": ","}, [0, 1], [1234, 2]),
        ("t,h\n0,1\n1,NaN\n2,3\nTotal,4", {"missing": "skip", "skip": [5]}, [0, 2], [1, 3]),
        ("t,a,B (m)\n0,1,2\n1,3,4", {"column": "b"}, [0, 1], [2, 4]),
        ("h,when\n5,1\n6,2", {"time": "when", "origin": 1, "time_scale": 60}, [0, 60], [5, 6]),
        ("01/02/2024,1\n01/03/2024,2", {"day_first": True}, [0, 29 * DAY], [1, 2]),
        ("01/02/2024,1\n01/03/2024,2", {"day_first": False}, [0, DAY], [1, 2]),
        ("20240131,1\n20240201,2", {"date_format": "%Y%m%d"}, [0, DAY], [1, 2]),
        ("2024-01-02,1\n2024-01-03,2", {"origin": "2024-01-01"}, [DAY, 2 * DAY], [1, 2]),
        ("2024-03-31T01:00+01:00,1\n2024-03-31T03:00+02:00,2", {}, [0, 3600], [1, 2]),
    ],
)
def test_options_settle_doubts(saved, text, options, times, values):
    series = fv.read_series(saved(text), **options)
    assert_array_equal(series.times, times)
    assert_array_equal(series.values, values)


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-31,1\n2024-02-01T18:00:00,2",
        "2024-01-31 00:00,1,checked 3 times\n2024-02-01 18:00,2,checked 2 times",
        "2024-01-31 00:00 1\n2024-02-01 18:00 2",
        "date time h\n2024-01-31 00:00 1\n2024-02-01 18:00 2",
        "Date;Time;h\n31.01.2024;00:00;1\n01.02.2024;18:00;2",
        "2024/1/30 24:00,1\n2024/2/1 18:00,2",
        "1/31/2024 12:00 AM,1\n2/1/2024 6:00 PM,2",
        "31 Jan 2024,1\n1-Feb-2024 18:00,2",
        '"January 31, 2024",1\n"Feb 1, 2024 18:00",2',
    ],
)
def test_dates(saved, text):
    series = fv.read_series(saved(text))
    assert series.origin == datetime(2024, 1, 31)
    assert_array_equal(series.times, [0, 1.75 * DAY])
    assert_array_equal(series.values, [1, 2])


def test_names_between_blanks_count_a_date_and_its_time(saved):
    rows = "2024-01-31 00:00 1 3\n2024-02-01 18:00 2 4"
    for header in ("date time a b\n", "time a b\n"):
        assert fv.read_series(saved(header + rows), "b").values.tolist() == [3, 4]


def test_a_code_for_no_data_is_noticed(saved):
    with pytest.warns(fv.FvkitWarning, match="missing=-9999"):
        fv.read_series(saved("0 1\n1 -9999\n2 3"))


def test_monai_records(public_data):
    for name, column, index in [
        ("Benchmark_2_input.txt", None, 1),
        ("Benchmark_2_input.txt", "water surface", 1),
        ("output_ch5-7-9.txt", "ch7", 2),
    ]:
        expected = np.loadtxt(public_data / "monai" / name, skiprows=1)
        series = fv.read_series(public_data / "monai" / name, column)
        assert_allclose(series(expected[:, 0]), expected[:, index], rtol=1e-15)


def test_arithmetic_with_a_number_gives_a_series_with_the_same_options():
    gauge = fv.TimeSeries([0, 10], [100, 300], method="step", hold=True)
    changed = 1 + (5 - np.float64(2) * (-gauge / 100 - 1))
    assert isinstance(changed, fv.TimeSeries)
    assert changed([5, 99]).tolist() == [10, 14]
    with pytest.raises(fv.InputError, match="function of t"):
        gauge + gauge
    with pytest.raises(fv.InputError, match="finite"):
        gauge / 0


def test_a_series_from_arrays_is_screened_for_codes():
    with pytest.raises(fv.InputError, match=r"values\[1\]"):
        fv.TimeSeries([0, 1, 2], [1.2, -3.4e38, 1.3])
    with pytest.warns(fv.FvkitWarning, match="-9999"):
        fv.TimeSeries([0, 1, 2], [1.2, -9999, 1.3])
