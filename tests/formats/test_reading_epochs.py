import math
from datetime import UTC, datetime, timedelta
from itertools import permutations
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jadjust as ja
from jadjust.formats.text.dates import Dates, time_of_file
from jadjust.frame import DEGREE, GON
from jadjust.network.model.times import iso
from tests.paths import SAMPLES

SAMPLE = SAMPLES / "epochs-v1.csv"
ROWS = ["direction,A,B,{},gon,0.001", "distance,A,B,{},m,0.002"]


def read(tmp_path, text, **options):
    (tmp_path / "log.csv").write_text(text)
    return ja.read_epochs(tmp_path / "log.csv", **options)


def log(*stamps, head="time"):
    rows = [f"{s},{row.format(10.5 + k)}" for k, s in enumerate(stamps) for row in ROWS]
    return "\n".join([f"{head},kind,from,to,value,unit,sigma", *rows]) + "\n"


def times(epochs):
    return [iso(epoch.time) for epoch in epochs.epochs]


@pytest.mark.parametrize(
    "text",
    [
        *("2024-05-17T15:00:00Z", "2024-05-17 15:00", "2024-05-17T17:00:00.000+02:00"),
        *("2024/5/17 3:00 PM", "2024.05.17 15:00 UTC", "17.05.2024 15:00", "17. 5. 2024 15:00:00"),
        *("5/17/2024 3:00:00 p.m.", "17 May 2024 15:00", "May 17th, 2024, 10:00 -0500"),
        *("17-May-24 15:00", "20240517T150000Z", "202405171500", "1715958000", "1715958000000"),
        *("45429.625", "45429,625", "Fri, 17 May 2024 15:00:00 GMT", "Friday 17.05.2024 15:00"),
    ],
)
def test_the_usual_spellings_of_one_time(text):
    assert iso(Dates([text]).seconds(text)) == "2024-05-17T15:00:00Z"


@given(st.datetimes(datetime(1970, 1, 1), datetime(2069, 1, 1)))
def test_any_time_is_read_back_in_a_stated_order(moment):
    right = moment.replace(tzinfo=UTC, microsecond=0).timestamp()
    for order, form in [("dmy", "%d/%m/%y %H:%M:%S"), ("mdy", "%m/%d/%Y %I:%M:%S %p")]:
        assert Dates([], order).seconds(moment.strftime(form)) == right


@pytest.mark.parametrize(
    "text", ["", "soon", "2024-13-01", "31.02.2024", "2024-05-17 24:30", "7", "1 Ma 2024", "15:00"]
)
def test_what_is_no_time_is_refused(text):
    with pytest.raises(ja.InputError, match="the time"):
        Dates([text]).seconds(text)


def test_an_ambiguous_day_and_month_is_refused(tmp_path):
    with pytest.raises(ja.InputError, match="line 4: .*01/02/2024.*day and month.*--date-order"):
        read(tmp_path, log("01/01/2024", "01/02/2024"))
    assert times(read(tmp_path, log("01/02/2024"), date_order="mdy"))[0][:10] == "2024-01-02"
    assert times(read(tmp_path, log("01/02/2024", "13/02/2024")))[0][:10] == "2024-02-01"
    with pytest.raises(ja.InputError, match="line 4: .*order dmy"):
        read(tmp_path, log("13/02/2024", "02/13/2024"))
    with pytest.raises(ja.InputError, match="day, month and year"):
        read(tmp_path, log("17/05/24"))


def test_ten_digits_are_unix_seconds_only_where_they_cannot_be_hours():
    with pytest.raises(ja.InputError, match="date with its hour"):
        Dates(["2024051708", "2024051709"]).seconds("2024051708")
    assert Dates(["2024051708", "2024055308"]).seconds("2024051708") == 2024051708


@pytest.mark.parametrize(
    "line",
    [
        *("date = 2024-05-17 3:00 PM", "Date: 2024-05-17T17:00+02:00", "date: 17.05.2024 15:00"),
        *("time: 1930\ndate = 2024-05-17 15:00, in rain", "date = 17 May 2024 15:00\r"),
    ],
)
def test_a_description_may_spell_its_time_in_any_usual_way(line):
    assert iso(time_of_file("a_20200101.gkf", f"A dam\n{line}\n")) == "2024-05-17T15:00:00Z"


def test_a_file_is_dated_by_its_description_or_its_name():
    assert (
        iso(time_of_file("a_20200101.gkf", "x\ndate = 2008.04.24.6.5.0.0"))
        == "2008-04-24T06:05:00Z"
    )
    assert iso(time_of_file("dam-2024-05-17T0830.gkf", "")) == "2024-05-17T08:30:00Z"
    assert math.isnan(time_of_file("net-2020-phase_1-20249999.gkf", ""))


def test_the_sample_however_it_is_saved(tmp_path):
    clean = ja.read_epochs(SAMPLE)
    assert times(clean) == ["2020-01-01T00:00:00Z", "2022-01-01T00:00:00Z"]
    assert clean.epochs[1].values.tolist() == [0.99, 1.01, -2.0]
    text = SAMPLE.read_text()
    head, rows = text.split("time,")
    for other in [
        text.replace(",", ";").replace(".", ","),
        "\ufeffLog\n\n" + text.replace(",", "\t").replace("time", " Time (UTC)") + "\n# end\n",
        "time," + rows + head,
        text + "time," + rows,
        text.replace("0.99,", "0.99 m,"),
        text + "2022-01-01,dh,B,N,,0.001\n# 2022-01-01,dh,B,N,2,0.001\n",
    ]:
        found = read(tmp_path, other)
        assert times(found) == times(clean)
        for epoch, right in zip(found.epochs, clean.epochs, strict=True):
            assert epoch.values == pytest.approx(right.values, abs=1e-15)
            assert epoch.sigmas.tolist() == right.sigmas.tolist()
        assert found.epochs[0].header.points == clean.epochs[0].header.points


def test_epochs_by_label_by_date_and_time_and_by_pauses(tmp_path):
    found = read(tmp_path, log("b,2024-05-17,9:30", "a,2024-05-18,1:00", head="epoch,date,time"))
    assert [e.name for e in found.epochs] == ["b", "a"] and times(found)[
        0
    ] == "2024-05-17T09:30:00Z"
    assert times(read(tmp_path, log(1, 2, head="epoch"))) == [None, None]
    assert times(read(tmp_path, log("2024-05-17", head="epoch"))) == ["2024-05-17T00:00:00Z"]
    rows = [f"2024-05-17 {h}:0{k},dh,A,P{k},{h}.5,1" for h in (8, 9) for k in range(5)]
    text = "\n".join(["time,kind,from,to,value,stdev", *rows])
    assert [len(epoch.values) for epoch in read(tmp_path, text).epochs] == [5, 5]
    restless = [f"2024-05-17 {k // 60}:{k % 60:02},dh,A,P{k % 5},1.5,1" for k in range(100)]
    with pytest.raises(ja.InputError, match="--gap"):
        read(tmp_path, "\n".join(["time,kind,from,to,value,stdev", *restless]))
    labelled = "\n".join(["epoch,kind,from,to,value,stdev", *(f"e{row}" for row in rows)])
    assert len(read(tmp_path, labelled)) == 10
    assert [e.values.tolist() for e in read(tmp_path, text, gap=10).epochs] == [
        [8.5] * 5,
        [9.5] * 5,
    ]


def test_units_apply_to_every_row(tmp_path):
    text = log("2024-05-17", "2024-05-18")
    assert read(tmp_path, text).epochs[1].values == pytest.approx([11.5 * GON, 11.5])
    packed = read(tmp_path, text.replace("gon", "dd.mmss").replace("11.5,dd", "11.3045,dd"))
    assert packed.epochs[1].values[0] == pytest.approx((11.5 + 45 / 3600) * DEGREE)
    dashed = read(tmp_path, text.replace(".5,gon", "-30-45,dms"))
    assert dashed.epochs[1].values[0] == pytest.approx((11.5 + 45 / 3600) * DEGREE)


@pytest.mark.parametrize(
    "wrong", ["ERROR,m,0.002", "N/A,m,0.002", "11.5,m,0", '"11,5",m,0.002', "11.5"]
)
def test_a_bad_row_costs_one_observation(tmp_path, wrong):
    found = read(tmp_path, log(*(f"2024-05-1{k}" for k in range(3))).replace("11.5,m,0.002", wrong))
    assert [len(epoch.values) for epoch in found.epochs] == [2, 1, 2] and not found.unusable
    assert "log.csv, line 5" in found.notes[-1] and "line 5" in found.epochs[1].notes[0]


@pytest.mark.parametrize("line", ["Total,,,,99,,", ",,,,[m],,", "2024-05-1#!,dis,,,ERROR"])
def test_a_garbled_line_between_the_rows_stops_nothing(tmp_path, line):
    head, *rows = log("2024-05-17", "2024-05-18").splitlines()
    found = read(tmp_path, "\n".join([head, *rows[:2], line, *rows[2:], ""]))
    assert [len(epoch.values) for epoch in found.epochs] == [2, 2] and "line 4" in found.notes[-1]


@pytest.mark.parametrize("order", list(permutations(["time", "value", "sigma"])))
def test_a_last_line_that_is_cut_anywhere_never_gives_a_wrong_number(tmp_path, order):
    def line(time, kind, start, end, value, sigma):
        cells = {"time": time, "value": value, "sigma": sigma}
        return ",".join([cells[order[0]], kind, start, end, cells[order[1]], cells[order[2]]])

    rows = [
        line(f"2024-05-1{day} 08:30", "dh", "A", f"P1{k}", f"{k}.2345", "0.0015")
        for day in (1, 2)
        for k in range(6)
    ]
    text = "\n".join([line("time", "kind", "from", "to", "value", "sigma"), *rows])
    assert [len(epoch.values) for epoch in read(tmp_path, text).epochs] == [6, 6]
    for cut in range(1, len(rows[-1])):
        found = read(tmp_path, text[:-cut])
        assert [len(epoch.values) for epoch in found.epochs] == [6, 5], text[-40:-cut]
        assert "line 13" in found.notes[-1]


def sighted(stamps, targets=4):
    """Each stamp has all targets. The values count the stamps."""
    rows = [f"{s},dh,A,P{k},{n}.{k}5,1" for n, s in enumerate(stamps) for k in range(targets)]
    return "\n".join(["time,kind,from,to,value,stdev", *rows]) + "\n"


@pytest.mark.parametrize("minutes", [60, 30, 20])
def test_the_hour_that_repeats_keeps_its_epochs_apart(tmp_path, minutes):
    begin = datetime(2024, 10, 26, 22, tzinfo=UTC)
    true = [begin + timedelta(minutes=minutes * k) for k in range(300 // minutes)]
    text = sighted(f"{time.astimezone(ZoneInfo('Europe/Prague')):%Y-%m-%d %H:%M}" for time in true)
    found = read(tmp_path, text, timezone="Europe/Prague")
    assert [epoch.time for epoch in found.epochs] == [time.timestamp() for time in true]
    assert [int(epoch.values[0]) for epoch in found.epochs] == list(range(len(true)))
    found = read(tmp_path, text)
    assert {len(epoch.values) for epoch in found.epochs} == {4}
    assert len(found.unusable) == 60 // minutes and "--timezone" in found.unusable[0].reason


def test_a_zone_changes_only_the_times_that_state_none(tmp_path):
    text = sighted(
        ["2024-05-17 10:00", "2024-05-17T09:00Z", "2024-05-17 13:00+03:00", "1715943600"]
    )
    hours = [time[11:13] for time in times(read(tmp_path, text, timezone="+02:00"))]
    assert hours == ["08", "09", "10", "11"]
    with pytest.raises(ja.InputError, match="no time zone 'Prague'.*Europe/Prague"):
        read(tmp_path, text, timezone="Prague")


@given(st.integers(1, 5), st.integers(2, 8), st.sampled_from([20, 60, 360]))
def test_sights_stamped_to_the_minute_form_their_epochs(tmp_path, count, each_minute, every):
    begin, rows = datetime(2024, 5, 17), ["time,kind,from,to,value,stdev"]
    for epoch, k in np.ndindex(count, 24):
        time = begin + timedelta(minutes=every * epoch + k // each_minute)
        rows.append(f"{time:%Y-%m-%d %H:%M},dh,A,P{k},{epoch}.5,1")
    found = read(tmp_path, "\n".join(rows) + "\n")
    assert [e.values.tolist() for e in found.epochs] == [[k + 0.5] * 24 for k in range(count)]


def test_repeats_and_setups_get_columns_of_their_own(tmp_path):
    rows = ["direction,10,x", "direction,10.1,x", "direction,50,y", "z-angle,99,", "z-angle,99.1,"]
    lines = [f"1,A,B,1,{row}" for row in rows] + ["2,A,B,1,z-angle,99,", "2,A,B,1,direction,7,z"]
    found = read(
        tmp_path, "\n".join(["epoch,from,to,stdev,kind,value,setup", *lines]), angle_unit="gon"
    )
    assert [e.columns.tolist() for e in found.epochs] == [[0, 1, 2, 3, 4], [3, 0]]


def test_epochs_with_little_in_common_form_several_series(tmp_path):
    rows = [f"{e},dh,S{e},P{k},1.5,1" for e in range(50) for k in range(100)]
    found = read(tmp_path, "\n".join(["epoch,kind,from,to,value,stdev", *rows]))
    series = list(found.series(found.epochs))
    assert [len(one.epochs) for one in series] == [30, 20]
    table = series[1].table(series[1].epochs, "values", np.nan)
    assert np.array_equal(np.isfinite(table), np.repeat(np.eye(20, dtype=bool), 100, 1))
