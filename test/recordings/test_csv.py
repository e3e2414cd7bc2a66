"""CSV files as people save them: each gives the clean file's streams, or its line and cause."""

import random

import numpy as np
import pytest

from rmpc_ros.recordings.csv_files import options
from rmpc_ros.recordings.csv_files.options import CsvError
from rmpc_ros.recordings.data import CsvOptions, read_streams

HEADER = "time,angle,rate,torque"
TIMES = 0.05 * np.arange(8)
VALUES = np.round(np.random.default_rng(0).normal(size=(8, 3)) * [1, 2000, 1], 5)
ROWS = [f"{t:.2f},{x:.5f},{v:.5f},{u:.5f}" for t, (x, v, u) in zip(TIMES, VALUES)]


def text(header=HEADER, rows=ROWS):
    return "\n".join([header, *rows]) + "\n"


def with_times(header, spell):
    rows = [f"{spell(k)},{row.partition(',')[2]}" for k, row in enumerate(ROWS)]
    return text(f"{header},angle,rate,torque", rows)


def with_row(k, row):
    return text(rows=[*ROWS[:k], row, *ROWS[k + 1 :]])


def reordered(line):
    return ",".join(line.split(",")[k] for k in (3, 1, 0, 2))


CLEAN = text()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NOTED = text(HEADER + ",note", [row + ",café" for row in ROWS])
WIDE = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
SAME = {
    **{encoding: NOTED.encode(encoding) for encoding in (*WIDE, "cp1252", "mac_roman")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,,\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in (";", "\t", "|", "   ", " , ")},
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace(";-1071,", ";-1.071,").replace(";1894,", ";1\u00a0894,"),
    "quoted": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()),
    "sep": "sep=:\n" + CLEAN.replace(",", ":"),
    "case and units": text(" Time (s) ,ANGLE [rad], Rate (rad/s),Torque / Nm"),
    "wrapped header": text('"time\n[s]","angle\n[rad]",rate,torque'),
    "simulate": text(
        "time,state.angle,state.rate,input.torque,reference.angle", [r + ",1" for r in ROWS]
    ),
    "order": text(reordered(HEADER), list(map(reordered, ROWS))),
    "titles": 'Angle and rate over time\n"Run 3\nrate;100\n\n' + CLEAN,
    "units row": text(rows=["s,rad,rad/s,Nm", *ROWS]),
    "comments": "# a log\n" + text(rows=[*ROWS[:3], '# a 5" wheel', "% x", *ROWS[3:]]),
    "numpy": "# " + CLEAN,
    "a note in one row": text(HEADER + ",note", [ROWS[0] + ',"two\n# lines"', *ROWS[1:]]),
    "repeated header": text(rows=[*ROWS[:4], "\ufeff" + HEADER, *ROWS[4:]]),
    "repeated row": text(rows=[*ROWS[:4], *ROWS[3:]]),
    "newest first": text(rows=ROWS[::-1]),
    "no last line end": CLEAN.rstrip(),
    "padding": CLEAN + "\0" * 50,
    "minus sign": CLEAN.replace("-", "−"),
    "milliseconds": with_times("Time [ms]", lambda k: 50 * k),
    "microseconds": with_times("t_us", lambda k: 50_000 * k),
    "unit below": with_times("time", lambda k: 50 * k).replace("\n", "\n[ms],,,\n", 1),
    "epoch": with_times("timestamp", lambda k: f"1700000000.{50 * k + 123:03}456789"),
    "epoch ms": with_times("stamp", lambda k: 1_700_000_000_000 + 50 * k),
    "epoch ns": with_times("%time", lambda k: 1_700_000_000_123_456_789 + 50_000_000 * k),
    "iso": with_times("time", lambda k: np.datetime64("2024-02-29T23:59:59.800") + 50 * k),
    "zones": with_times("time", lambda k: f"2024-10-27 0{1 + k % 2}:30:00.{5 * k:02}+0{k % 2}:00"),
    "one day": with_times("Date Time", lambda k: f"01/02/2024 1:00:00.{5 * k:02} PM"),
}


@pytest.fixture
def read(tmp_path):
    def run(content, states=("angle", "rate"), sample_time=0.05, **given):
        path = tmp_path / "run.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_streams(path, states, ["torque"], sample_time, CsvOptions(**given))

    return run


def assert_clean(streams):
    assert streams.state_times == pytest.approx(TIMES, abs=1e-12)
    assert streams.command_times == pytest.approx(TIMES, abs=1e-12)
    assert np.hstack((streams.states, streams.commands)).tolist() == VALUES.tolist()
    assert not len(streams.gaps)


def usable(streams):
    """The rows at which the transitions begin that may be used."""
    since, until = streams.state_times[:-1], streams.state_times[1:]
    return np.rint(since[streams.usable(since, until)] / 0.05).tolist()


@pytest.mark.parametrize("kind", SAME)
def test_another_way_to_save_it_gives_the_same_streams(read, kind):
    assert SAME[kind] not in (CLEAN, GERMAN) or kind == "decimal commas"
    assert_clean(read(SAME[kind]))


def test_a_stamp_keeps_its_nanoseconds(read):
    assert read(SAME["epoch ns"]).origin == read(SAME["epoch"]).origin == 1_700_000_000_123_456_789
    assert read(SAME["iso"]).origin == 1_709_251_199_800_000_000


@pytest.mark.parametrize(
    ("name", "encoding"), [("угол", "cp1251"), ("角度", "cp932"), ("kąt", "cp1250")]
)
def test_the_names_show_the_code_page(read, name, encoding):
    assert_clean(read(CLEAN.replace("angle", name).encode(encoding), (name, "rate")))


def test_names_that_differ_only_in_case_keep_their_columns(read):
    assert_clean(read(text("t,V,v,torque"), ("V", "v")))
    assert_clean(read(text("time,T,t,torque"), ("T", "t")))


def test_options_settle_what_the_file_leaves_open(read):
    content = with_times("Zeit", lambda k: 50 * k).replace("angle", "угол").encode("koi8_r")
    columns = {"time": "Zeit", "angle": "угол"}
    assert_clean(read(content, columns=columns, time_unit="ms", encoding="koi8_r"))
    either = "time;angle;rate;torque\n1;1,234;0;0\n2;2,000;0;0\n"
    assert read(either, sample_time=1, decimal="comma").states[0, 0] == 1.234
    assert read(either, sample_time=1, decimal="point").states[0, 0] == 1234


REFUSED = [
    ("", None, "the file is empty"),
    (b"PK\x03\x04...", None, "save the sheet as CSV"),
    ("\n".join(ROWS), 1, "found no header"),
    ("title\n\n" + text("time,angle,speed,torque"), 3, "no column for rate .* --column rate="),
    (text(HEADER + ",Angle [deg]").replace("angle", "Angle [rad]"), 1, "could both be angle"),
    (HEADER + "\n", 1, "at least two rows"),
    ("# a\n\n" + with_row(2, "0.10,1,fast,1"), 6, "'fast' under 'rate' is not a number"),
    (with_row(2, "0.10,1,1_0,1"), 4, "'1_0' under 'rate' is not a number"),
    (with_row(2, "0.10,inf,1,1"), 4, "'inf' under 'angle'"),
    (with_row(2, "0.10,1e999,1,1"), 4, "is beyond"),
    (with_row(2, "0.10,1,5,1,1"), 4, "expected 4 cells .* found 5"),
    (with_row(2, "0.10,1,1"), 4, "expected 4 cells .* found 3"),
    (with_row(2, '0.10,"1,1,1'), 4, "never closed"),
    (with_row(2, ",1,1,1"), 4, "no time"),
    (with_row(2, '0.10,"1,234",1,1'), 4, "may be 1234 or 1.234"),
    (with_row(2, '0.10,"0,5",1,1'), 4, "decimal comma, but line 2 has a point"),
    ("time;angle;rate;torque\n0;1;0;0\n1;1,234;0;0\n", 3, "--decimal point or --decimal comma"),
    (with_row(4, "0.12,1,1,1"), 6, "0.03 s before that of line 5"),
    (with_row(4, "0.15,1,1,1"), 6, "that of line 5, but 'angle' is 1 here"),
    (with_times("time", lambda k: 50 * k), 3, "50 apart.*--time-unit"),
    (with_times("time [ticks]", str), 1, "'ticks' is no known unit"),
    (with_times("time", lambda k: f"0{1 + k // 4}/02/2024 1:00:0{k}"), 6, "either way round"),
    (text(rows=[row.rpartition(",")[0] + "," for row in ROWS]), 2, "no number under 'torque'"),
]


@pytest.mark.parametrize(("content", "line", "cause"), REFUSED, ids=[each[2] for each in REFUSED])
def test_what_is_wrong_or_in_doubt_is_refused_with_its_line(read, content, line, cause):
    with pytest.raises(CsvError, match=cause) as caught:
        read(content)
    assert str(caught.value).startswith(f"{caught.value.path}{f':{line}' if line else ''}: ")
    assert caught.value.path.endswith("run.csv")


@pytest.mark.parametrize(
    "last", ["0.4", "0.40,1.5,", "0.40,1.5,2.5,-", "0.40,1,2,1e-", '0.40,1,2,"1']
)
def test_a_last_row_that_was_cut_off_is_left_out(read, last):
    with pytest.warns(UserWarning, match="run.csv:10: the last row is not whole"):
        assert_clean(read(CLEAN + last))


@pytest.mark.parametrize(
    ("row", "left"),
    [
        ("", [0, 1, 4, 5, 6]),
        ("0.15,,1,1", [0, 1, 4, 5, 6]),
        ("0.15,1,#N/A,1", [0, 1, 4, 5, 6]),
        ("0.15,1,1,NaN", [0, 1, 2, 4, 5, 6]),
    ],
)
def test_no_transition_spans_a_lost_row_or_value(read, row, left):
    assert usable(read(with_row(3, row))) == left


@pytest.mark.parametrize("in_blocks", [False, True])
def test_each_row_may_hold_only_some_signals(read, in_blocks):
    parts = ("{0},{1},,", "{0},,{2},", "{0},,,{3}")
    rows = [part.format(*row.split(",")) for row in ROWS for part in parts]
    assert_clean(read(text(rows=rows[::3] + rows[1::3] + rows[2::3] if in_blocks else rows)))


def test_an_input_that_is_logged_only_when_it_changes_holds(read):
    rows = [row if k in (0, 1, 6) else row.rpartition(",")[0] + "," for k, row in enumerate(ROWS)]
    streams = read(text(rows=rows))
    assert streams.commands[:, 0].tolist() == VALUES[[0, 1, 6], 2].tolist()
    assert usable(streams) == list(range(7))


def test_states_that_come_at_different_times_are_interpolated(read):
    rows = [f"{k / 100},,{k},\n" + f"{k / 100 + 0.004},{k},,1" * (k % 5 == 0) for k in range(30)]
    with pytest.warns(UserWarning, match="interpolated"):
        streams = read(text(rows=rows))
    assert streams.states == pytest.approx(np.arange(0, 30, 5)[:, None] + [0, 0.4])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: CLEAN + "\n" * options.MOST_LINES, "more than 5,000,000 lines"),
        (lambda: CLEAN + "9" * 200_000, ":10: the line is longer than 100,000"),
        (lambda: text(HEADER + ",x" * options.MOST_COLUMNS), ":1: it has more than 5,000 columns"),
    ],
)
def test_a_file_past_a_limit_is_refused(read, make, cause):
    with pytest.raises(CsvError, match=cause):
        read(make())


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(options.MOST_BYTES + 1)
    with pytest.raises(CsvError, match="larger than 1,000,000,000 bytes"):
        read_streams(file.name, ["angle"], ["torque"], 0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_damaged_file_gives_streams_in_order_or_a_message(read):
    rng, outcomes = random.Random(0), set()
    for _ in range(400):
        content = rng.choice(list(SAME.values()))
        content = bytearray(content if isinstance(content, bytes) else content.encode())
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(content) + 1)
            junk = rng.choices(b'\n\r\0",;. -e9:#[\xff', k=rng.randint(0, 2))
            content[start : start + rng.choice([0, 1, 1, 30])] = junk
        try:
            streams = read(bytes(content))
        except CsvError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert np.isfinite(streams.states).all() and (np.diff(streams.state_times) > 0).all()
    assert outcomes == {"read", "refused"}
