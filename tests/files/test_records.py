import numpy as np
import pytest
from numpy.testing import assert_allclose

from blockflow import DataError
from blockflow.files.records import read_records


@pytest.fixture
def log(write):
    def log(name, **columns):
        rows = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
        return write(name, "\n".join([",".join(columns), *rows]))

    return log


def plain(records):
    return [(u.tolist(), y.tolist()) for u, y in records.segments]


def test_gaps_and_missing_values_split_a_record(log):
    k = np.delete(np.arange(30), [10, 11])
    y = np.where(k == 20, np.nan, -k)
    records = read_records(log("a.csv", t=k / 10, u=k, y=y), "u", "y")
    parts = [range(10), range(12, 20), range(21, 30)]
    assert plain(records) == [(list(part), [-k for k in part]) for part in parts]
    assert records.dt == 0.1
    notes = " ".join(records.notes)
    assert "row 12 (from 0.9 to 1.2)" in notes
    assert "'y' is missing in row 20" in notes
    assert "3 records" in notes


@pytest.mark.parametrize("name", ["time", "sample", "X_Value"])
def test_a_clock_or_a_counter_that_starts_again_splits_a_record(log, name):
    records = read_records(
        log("a.csv", **{name: [*range(9)] * 2}, u=range(18), y=range(18)), "u", "y"
    )
    assert [len(u) for u, _ in records.segments] == [9, 9]
    assert records.dt == (1 if name == "time" else None)


def test_a_repeated_header_and_a_short_row_split_a_record(write):
    records = read_records(write("a.dat", "u y\n1 1\n2 2\nu y\n3 3\n4\n5 5\n6 6\n"), "u", "y")
    assert [u for u, _ in plain(records)] == [[1, 2], [3], [5, 6]]


def test_a_blank_line_is_skipped_with_a_note(write):
    records = read_records(write("a.csv", "u,y\n1,1\n\n2,2\n"), "u", "y")
    assert plain(records) == [([1, 2], [1, 2])]
    assert "row 4" in records.notes[0]


def test_a_ramp_that_is_the_input_is_not_taken_for_time(write):
    write("a.csv", "0,5,1\n2,6,1\n4,8,1\n6,9,1\n")
    assert read_records("a.csv", 1, 2).dt is None
    assert read_records("a.csv", 2, 3).dt == 2
    assert read_records("a.csv", 2, 3, time="none").dt is None


@pytest.mark.parametrize(("dt", "digits"), [(0.25, 9), (1 / 60, 3)])
def test_jitter_and_rounding_leave_the_round_sample_time(log, dt, digits):
    t = dt * (np.arange(500) + np.random.default_rng(0).uniform(-0.03, 0.03, 500))
    records = read_records(log("a.csv", t=t.round(digits), u=t, y=t), "u", "y")
    assert (records.dt, len(records.segments), records.notes) == (dt, 1, [])


def test_uneven_sampling_is_resampled_only_on_request(log):
    t = np.array([0, 0.4, 1.5, 2, 3.7, 4, 5.5, 6.1, 50, 50.4, 51.2, 52])
    log("a.csv", t=t, u=range(12), y=3 * t)
    with pytest.raises(DataError, match=r"unevenly.*row 3.*--resample"):
        read_records("a.csv", "u", "y")
    records = read_records("a.csv", "u", "y", resample=2)
    assert [u for u, _ in plain(records)] == [[0, 3, 5, 6], [8, 11]]
    assert_allclose(np.hstack([y for _, y in records.segments]), [0, 6, 12, 18, 150, 156])
    assert records.dt == 2


def test_two_files_are_aligned_on_their_clocks(log):
    log(
        "in/u.csv",
        time=[f"10:00:{s:02}" for s in range(20) if s != 8],
        pump=[s for s in range(20) if s != 8],
    )
    log("in/y.csv", time=[f"10:00:{s:02}.05" for s in range(5, 25)], level=range(105, 125))
    expected = [([*part], [100 + s for s in part]) for part in (range(5, 8), range(9, 20))]
    for paths, names in [
        ("in/u.csv", ("pump", "in/y.csv:level")),
        ("in/u.csv", ("pump", "y.csv:2")),
        ([], ("in/u.csv:pump", "in/y.csv:level")),
        (["in/y.csv", "in/u.csv"], ("pump", "level")),
    ]:
        assert plain(read_records(paths, *names)) == expected


def test_two_files_at_different_times_need_resampling(log):
    log("u.csv", t=range(10), u=range(10))
    log("y.csv", t=np.arange(20) / 2, y=range(20))
    with pytest.raises(DataError, match="same times"):
        read_records("u.csv", "u", "y.csv:y")
    assert plain(read_records("u.csv", "u", "y.csv:y", resample=3)) == [
        ([0, 3, 6, 9], [0, 6, 12, 18])
    ]
    log("y.csv", t=range(100, 110), y=range(10))
    with pytest.raises(DataError, match="no common time"):
        read_records("u.csv", "u", "y.csv:y")


def test_two_files_without_time_must_be_equally_long(log):
    log("u.csv", u=[1, 2, 3])
    assert plain(read_records("u.csv", "u", log("y.csv", y=[4, 5, 6]) + ":y")) == [
        ([1, 2, 3], [4, 5, 6])
    ]
    with pytest.raises(DataError, match="3 and 2 rows"):
        read_records("u.csv", "u", log("y.csv", y=[4, 5]) + ":y")


def test_several_records_share_a_sample_time(log):
    files = [log(f"{dt}.csv", t=dt * np.arange(4), u=range(4), y=range(4)) for dt in (1, 1.0, 2)]
    assert len(read_records(files[:2], "u", "y").segments) == 2
    with pytest.raises(DataError, match="differ in sample time"):
        read_records(files, "u", "y")


@pytest.mark.parametrize("output", ["u", "U", 1])
def test_one_column_cannot_be_both_input_and_output(log, output):
    with pytest.raises(DataError, match="the same column"):
        read_records(log("a.csv", u=[3, 1, 2], y=[4, 6, 5]), "u", output)
