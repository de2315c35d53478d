"""The time of a log: finding it, checking it for holes, and sharing it with the inputs."""

import numpy as np
import pandas as pd
import pytest

import drlqg_cvx as dr
from drlqg_cvx.data.logs import read_log
from tests.data.support import LAG, after_running, lag_frame, refusal, through_csv

LOG = lag_frame(200)
SECONDS = np.arange(200)
# Midnight passes at row 100, from 1 to 2 February: a date that can also be read as 2 January.
TIMES = pd.date_range("2026-02-01 23:58:20", periods=200, freq="s")
UNIX = 1_770_000_000 + SECONDS
LOST = [70, 71, 72, 150]

CERTAIN = {
    "seconds": {"Time [s]": 1.0 * SECONDS},
    "no unit": {"Time": 1000 * SECONDS},
    "milliseconds": {"time_ms": 1000 * SECONDS},
    "t with a unit": {"t (s)": SECONDS},
    "spaces": {" TimeStamp": SECONDS},
    "Unix seconds": {"timestamp": UNIX + 0.25},
    "Unix milliseconds": {"timestamp": 10**3 * UNIX},
    "Unix nanoseconds": {"timestamp": 10**9 * UNIX + 1},
    "ISO": {"when": TIMES},
    "ISO with a zone": {"Unnamed: 0": TIMES.tz_localize("Europe/Berlin")},
    "day first": {"when": TIMES.strftime("%d/%m/%Y %H:%M:%S")},
    "dots": {"Zeit": TIMES.strftime("%d.%m.%y %H:%M:%S")},
    "month first": {"when": TIMES.strftime("%m/%d/%Y %I:%M:%S %p")},
    "named month": {"when": TIMES.strftime("%d-%b-%Y %H:%M:%S.%f")},
    "ctime": {"when": TIMES.strftime("%a %b %d %H:%M:%S %Y")},
    "time of day": {"clock": (TIMES - pd.Timedelta("12h")).strftime("%H:%M:%S")},
    "over midnight": {"clock": TIMES.strftime("%H:%M:%S")},
    "minutes and seconds": {"Time": TIMES.strftime("%M:%S.0")},
    "durations": {"since": TIMES - TIMES[0]},
    "two columns": {"Date": TIMES.strftime("%d.%m.%Y"), "Time": TIMES.strftime("%H:%M:%S")},
    "beside a date": {"Date": TIMES.strftime("%Y-%m-%d"), "Time [s]": SECONDS},
}
LIKELY = {
    "t": {"t": 0.1 * SECONDS},
    "saved row numbers": {"Unnamed: 0": SECONDS},
    "a word of time": {"run_time": SECONDS},
    "Unix time": {"a": 1.0, "logged": UNIX},
    "a first column that counts": {"czas": 5 * SECONDS},
    "t beside a date": {"Date": TIMES.strftime("%Y-%m-%d"), "t": SECONDS},
}


def with_time(columns):
    return pd.DataFrame(columns).join(LOG)


def assert_the_rows_are_back(frame):
    frame["u"] = frame.u.ffill()
    expected = LOG.y.mask(LOG.index.isin(LOST))
    np.testing.assert_allclose(read_log(LAG, frame, frame)[1][:, 0], expected)


@pytest.mark.parametrize("kind", CERTAIN)
def test_a_hole_in_a_time_column_is_refused_and_its_remedy_works(kind):
    whole = through_csv(with_time(CERTAIN[kind]))
    read_log(LAG, whole, whole)
    holed = through_csv(with_time(CERTAIN[kind]).drop(LOST))
    message = refusal(read_log, LAG, holed, holed, match=r"2 hole.* after row 69")
    assert repr(list(CERTAIN[kind])[-1]) in message
    assert_the_rows_are_back(*after_running(message, frame=holed))


@pytest.mark.parametrize("kind", ["seconds", "Unix milliseconds", "day first", "over midnight"])
def test_a_time_column_that_became_the_index_is_checked_too(kind):
    holed = through_csv(with_time(CERTAIN[kind]).drop(LOST), index_col=0)
    message = refusal(read_log, LAG, holed, holed, match=r"2 hole.* after row 69")
    assert_the_rows_are_back(*after_running(message, frame=holed))


@pytest.mark.parametrize("kind", LIKELY)
def test_a_column_that_is_only_likely_the_time_gives_one_warning(kind):
    whole = through_csv(with_time(LIKELY[kind]))
    read_log(LAG, whole, whole)
    holed = through_csv(with_time(LIKELY[kind]).drop(LOST))
    with pytest.warns(UserWarning, match=r"if column .* is the time.* 2 hole") as caught:
        read_log(LAG, holed, holed)
    assert len(caught) == 1
    assert_the_rows_are_back(*after_running(str(caught[0].message), frame=holed))


@pytest.mark.parametrize(
    "columns",
    [
        {"t": 20 + np.sin(SECONDS)},  # a temperature
        {"cycle time": np.random.default_rng(0).uniform(1, 2, 200)},
        {"energy": np.cumsum(np.random.default_rng(0).uniform(0, 2, 200))},
        {"batch": SECONDS // 70},
        {"alarm": [str(TIMES[k]) if k in (5, 9, 100) else None for k in range(200)]},
        {"expires": np.random.default_rng(0).permutation(TIMES.astype(str))},
        {"note": ["ok"] * 200},
        {"version": ["1.2.3"] * 200},
        {"Date": TIMES.strftime("%d/%m/%Y")},
        {"Time": [np.nan] * 200},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_other_columns_are_not_taken_for_the_time(columns):
    frame = through_csv(with_time(columns))
    assert len(read_log(LAG, frame, frame)[1]) == 200


def test_times_of_day_that_are_written_as_numbers_are_not_refused():
    frame = with_time({"Time": (TIMES - pd.Timedelta("12h")).strftime("%H%M%S").astype(int)})
    with pytest.warns(UserWarning, match="if column 'Time' is the time"):
        read_log(LAG, frame, frame)


def test_an_index_of_dates_does_not_hide_a_column_of_times():
    holed = through_csv(with_time(CERTAIN["two columns"]).drop(LOST), index_col="Date")
    refusal(read_log, LAG, holed, holed, match="column 'Time'.* 2 hole")


def test_a_signal_is_never_the_time():
    frame = LOG.assign(time=np.delete(np.arange(204), LOST))
    system = dr.System(0.9, 1, 1, inputs="time", outputs="y")
    assert np.array_equal(read_log(system, frame, frame)[0][:, 0], frame.time)
    read_log(dr.System(0.9, 1, 1), frame[["time"]], frame[["y"]])


def test_a_time_that_cannot_be_read_is_named():
    frame = with_time({"Time": [*map(str, TIMES[:-1]), "Total"]})
    with pytest.warns(UserWarning, match="'Time' cannot be read.* 'Total' in row 199"):
        read_log(LAG, frame, frame)


def test_the_unit_of_a_time_column_is_compared_with_dt():
    frame = with_time({"Time [ms]": 500 * SECONDS})
    with pytest.warns(UserWarning, match=r"0\.5 s apart, but the system's dt is 1"):
        read_log(LAG, frame, frame)


@pytest.mark.parametrize("kind", ["seconds", "dots", "two columns"])
def test_the_remedies_for_other_faults_of_the_stamps_work(kind):
    whole = with_time(CERTAIN[kind])
    faults = {
        "backwards": whole[::-1],
        "a row too many": whole.iloc[np.r_[:51, 50:200]],
        "row 200 is missing": whole.reindex(range(202)),
    }
    for cause, frame in faults.items():
        frame = through_csv(frame)
        (mended,) = after_running(refusal(read_log, LAG, frame, frame, match=cause), frame=frame)
        np.testing.assert_allclose(read_log(LAG, mended, mended)[1][:, 0], LOG.y)


JITTER = pd.to_timedelta(np.random.default_rng(0).integers(-200, 200, 200), unit="ms")
INDEXES = {
    "dates": TIMES,
    "jitter": TIMES + JITTER,
    "zone": TIMES.tz_localize("Europe/Berlin"),
    "durations": TIMES - TIMES[0],
    "periods": TIMES.to_period("s"),
    "text": TIMES.astype(str),
    "seconds": pd.Index(0.1 * SECONDS),
    "named numbers": pd.Index(SECONDS, name="k"),
    "Unix time": pd.Index(UNIX),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_the_remedy_for_a_hole_in_the_index_works(kind):
    holed = LOG.set_axis(INDEXES[kind]).iloc[np.delete(SECONDS, LOST)]
    message = refusal(read_log, LAG, holed, holed, match="2 hole")
    assert_the_rows_are_back(*after_running(message, frame=holed))


def test_the_end_of_summer_time_is_recognised():
    local = pd.date_range("2026-10-25", periods=200, freq="min", tz="Europe/Berlin")
    frame = LOG.set_axis(local.tz_localize(None))
    refusal(read_log, LAG, frame, frame, match="summer time")
    frame = frame.tz_localize("Europe/Berlin", ambiguous="infer")
    read_log(LAG, frame, frame)


def assert_aligned(inputs, outputs):
    """Each output of `LOG` is beside its own input, and few are lost."""
    u, y = read_log(LAG, inputs, outputs)
    rows = np.abs(y - LOG.y.to_numpy()).argmin(axis=1)
    np.testing.assert_allclose(u[:, 0], LOG.u[rows])
    assert len(rows) > 170


@pytest.mark.parametrize("kind", INDEXES)
def test_indexes_that_differ_are_refused_and_the_remedy_aligns_them(kind):
    log = LOG.set_axis(INDEXES[kind])
    u, y = log.u.iloc[:-3], log.y.iloc[3:]
    message = refusal(read_log, LAG, u, y, match="different time stamps: row 0")
    assert_aligned(*after_running(message, inputs=u, outputs=y))
    # Where only one of them has stamps, the rows are paired as they come.
    for inputs in u.to_numpy(), u.reset_index(drop=True):
        assert np.array_equal(read_log(LAG, inputs, y)[0][:, 0], u)


@pytest.mark.parametrize("kind", ["seconds", "Unix nanoseconds", "ISO with a zone", "two columns"])
def test_time_columns_that_differ_are_refused_and_the_remedy_aligns_them(kind):
    log = with_time(CERTAIN[kind])
    u, y = through_csv(log[5:].drop(columns="y")), through_csv(log[:-1].drop(columns="u"))
    message = refusal(read_log, LAG, u, y, match="different time stamps")
    assert_aligned(*after_running(message, inputs=u, outputs=y))


def test_a_shift_within_a_tick_of_a_coarse_clock_is_refused():
    log = LOG.set_axis(pd.Index(SECONDS // 10, name="time"))
    u, y = log.u.iloc[:-3], log.y.iloc[3:]
    message = refusal(read_log, LAG, u, y, match="different time stamps")
    assert_aligned(*after_running(message, inputs=u, outputs=y))


def test_slower_inputs_are_refused_and_then_held():
    system, log = dr.System(0.9, 1, 1), LOG.set_axis(TIMES)
    message = refusal(read_log, system, log.u[::4], log.y, match="different time stamps")
    u, _ = read_log(system, *after_running(message, inputs=log.u[::4], outputs=log.y))
    assert np.array_equal(u[:, 0], np.repeat(LOG.u[::4], 4)[:197])


def test_row_numbers_and_likely_times_that_differ_only_warn():
    likely = with_time(LIKELY["t"])
    pairs = (LOG.u[:-3], LOG.y[3:]), (through_csv(likely[:-3]), through_csv(likely[3:]))
    for (u, y), cause in zip(pairs, ["row numbers differ", "if column 't' is the"], strict=True):
        with pytest.warns(UserWarning, match=cause) as caught:
            assert len(read_log(LAG, u, y)[1]) == 197
        assert_aligned(*after_running(str(caught[0].message), inputs=u, outputs=y))


BERLIN = TIMES.tz_localize("Europe/Berlin")


@pytest.mark.parametrize(
    ("of_inputs", "of_outputs"),
    [
        (TIMES, TIMES + pd.Timedelta("20ms")),
        (TIMES + JITTER, TIMES - JITTER),
        (BERLIN, BERLIN.tz_convert("Asia/Tokyo")),
        (BERLIN, TIMES),
        (BERLIN, BERLIN.tz_convert(None)),
        (TIMES, TIMES.to_period("s")),
        (TIMES, TIMES.strftime("%d/%m/%Y %H:%M:%S")),
        (TIMES, TIMES.strftime("%H:%M:%S")),
        (TIMES, TIMES - TIMES[0]),
        (pd.to_datetime(UNIX, unit="s"), pd.Index(1000 * UNIX)),
        (pd.Index(SECONDS, name="Time [s]"), pd.Index(1000 * SECONDS, name="Time [ms]")),
        (pd.Index(0.1 * SECONDS), pd.Index(SECONDS / 10)),
        (pd.RangeIndex(200), pd.RangeIndex(0, 400, 2)),
    ],
)
def test_one_clock_may_be_written_in_two_ways(of_inputs, of_outputs):
    u, y = read_log(LAG, LOG.u.set_axis(of_inputs), LOG.y.set_axis(of_outputs))
    assert np.array_equal(np.hstack([u, y]), LOG)


def test_equal_readings_in_two_zones_are_different_times():
    u, y = LOG.u.set_axis(BERLIN), LOG.y.set_axis(TIMES.tz_localize("UTC"))
    refusal(read_log, LAG, u, y, match="different time stamps")


def test_local_stamps_beside_those_in_utc_are_asked_for_their_zone():
    u, y = LOG.u.set_axis(TIMES), LOG.y.set_axis(BERLIN.tz_convert("UTC"))
    message = refusal(read_log, LAG, u, y, match="different time stamps")
    assert_aligned(*after_running(message, inputs=u, outputs=y))
