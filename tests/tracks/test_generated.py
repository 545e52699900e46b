"""Seeded files with a known truth: each is read right, or refused with advice that gives the truth."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import twistjax as tj
from tests.tracks.test_read import read, rows
from twistjax._cli.schedule import read_schedule

SEEDS = range(40)
RATE = 25
ERRORS = ["#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#BEZUG!", "#NV", "########", "#ЗНАЧ!", "Err:502"]
COMMENTS = ["# checked", "# slow, then fast", "#note", "# 3,4", "% lap 2", "# the time is right", "#----------"]


def word(rng):
    """A name that no reader knows."""
    return "".join(rng.choice(list("bjkqvw"), 5))


def motion(rng, frames):
    t = frames / RATE
    start = rng.uniform(1, 3, 2) * rng.choice([-1, 1], 2)
    phase = rng.uniform(0, 6)
    return start[0] + 0.4 * np.sin(0.7 * t + phase), start[1] - 0.4 * np.cos(0.7 * t + phase)


def with_skips(rng, count=40):
    return np.cumsum(np.append(0, rng.permutation(np.resize([1, 1, 3, 1, 2, 1, 7], count - 1))))


def table(rng, columns, units=None, comments=0):
    """The columns in any order, with any separator, and with comments anywhere."""
    names = rng.permutation(list(columns))
    separator = rng.choice([",", ";", "\t"])
    decimal = "." if separator == "," else rng.choice([".", ","])
    cell = lambda value: value if isinstance(value, str) else f"{value:.12g}".replace(".", decimal)
    lines = [separator.join(names)]
    if units:
        lines.append(separator.join(units.get(name, "") for name in names))
    lines += [separator.join(map(cell, row)) for row in zip(*(columns[name] for name in names), strict=True)]
    for _ in range(comments):
        lines.insert(rng.integers(0, 5), rng.choice(COMMENTS))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("seed", SEEDS)
def test_a_counter_of_any_name_gives_the_times(tmp_path, seed):
    rng = np.random.default_rng(seed)
    frames = with_skips(rng)
    x, y = motion(rng, frames)
    name = rng.choice([word(rng), "frame_idx", "image_id", "seq", ""])
    columns = {name: frames + rng.integers(0, 900), "x": x, "y": y, "row": np.arange(len(x)), "score": 0.3 + 0 * x}
    track = read(tmp_path, table(rng, columns, comments=seed % 3), rate=RATE)
    assert_allclose([track.t, track.x, track.y], [frames / RATE, x, y], atol=1e-9)


@pytest.mark.parametrize("rate", [None, RATE])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_time_of_any_name_is_never_passed_over(tmp_path, seed, rate):
    rng = np.random.default_rng(seed)
    frames = with_skips(rng)
    x, y = motion(rng, frames)
    unit, size = [("s", 1), ("ms", 1e-3)][seed % 2]
    signals = {"x": x, "y": y} if seed % 4 < 2 else {"u (V)": x}
    name = word(rng) if "x" in signals else "X"
    text = table(rng, {name: frames / RATE / size, **signals})
    with pytest.raises(ValueError, match=f"--column t={name} ") as refusal:
        read(tmp_path, text, rate=rate)
    assert "--rate" not in str(refusal.value)
    assert_allclose(read(tmp_path, text, columns={"t": name}, time_unit=unit).t, frames / RATE, atol=1e-9)


@pytest.mark.parametrize("form", ["12:00:{:05.2f}", "2026-03-01T09:30:{:06.3f}Z", "picture{:05.2f}.png"])
def test_a_clock_in_text_is_not_passed_over(tmp_path, form):
    rng = np.random.default_rng(0)
    frames = with_skips(rng)
    x, y = motion(rng, frames)
    text = table(rng, {"when": [form.format(t) for t in frames / RATE], "x": x, "y": y})
    with pytest.raises(ValueError, match="'when' rises as a clock does"):
        read(tmp_path, text, rate=RATE)
    assert_allclose(read(tmp_path, text, rate=RATE, columns={"frame": None}).t, np.arange(len(x)) / RATE)


@pytest.mark.parametrize(
    "order", ["in turns", "in turns, at other times", "one below the other", "one after the other"]
)
@pytest.mark.parametrize("seed", range(20))
def test_bodies_in_rows_are_never_merged(tmp_path, seed, order):
    rng = np.random.default_rng(seed)
    names = [[word(rng), word(rng), word(rng)], ["1", "2"], ["car_a", "car_b"]][seed % 3]
    shift = {"in turns, at other times": 0.25, "one after the other": 90}.get(order, 0)
    frames = [with_skips(rng, 30) + shift * i for i in range(len(names))]
    truth = [np.array([each / RATE, *motion(rng, each)]) for each in frames]
    t, x, y = np.hstack(truth)
    rank = np.argsort(t, kind="stable") if "turns" in order else np.arange(len(t))
    label = rng.choice([word(rng), "track", "ID"])
    text = table(rng, {label: np.repeat(names, 30)[rank], "t": t[rank], "x": x[rank], "y": y[rank]})
    with pytest.raises(ValueError, match="several bodies.*--body") as refusal:
        read(tmp_path, text)
    for name, right in zip(names, truth, strict=True):
        track = read(tmp_path, text, body=name)
        assert repr(name) in str(refusal.value)
        assert_allclose([track.t, track.x, track.y], right, atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_flags_and_remarks_part_no_bodies(tmp_path, seed):
    rng = np.random.default_rng(seed)
    frames = with_skips(rng, 80)
    x, y = motion(rng, frames) + rng.normal(0, 10.0 ** -(seed % 4 + 1), (2, 80))
    others = {"state": rng.choice(["ok", "good"], 80), "phase": frames % 16, "lap": frames // 50, "name": ["car"] * 80}
    track = read(tmp_path, table(rng, {"t": frames / RATE, "x": x, "y": y, **others}, comments=2))
    assert_allclose([track.t, track.x, track.y], [frames / RATE, x, y], atol=1e-9)


def test_a_body_s_rows_and_its_markers_are_chosen_together(tmp_path):
    lines = [f"{car},{k},{k + i},{i},{k + i + 1},{i + 1}\n" for k in (0, 1, 2, 5) for i, car in enumerate("ab")]
    text = "track,frame_idx,rear_axle.x,rear_axle.y,nose.x,nose.y\n" + "".join(lines)
    assert_allclose(read(tmp_path, text, rate=10, body="b:rear_axle").x, [1, 2, 3, 6])
    track = read(tmp_path, text, rate=10, body="b", markers=["rear_axle", "nose"])
    assert_allclose([track.t, track.x, track.theta], [[0, 0.1, 0.2, 0.5], [1.5, 2.5, 3.5, 6.5], [np.pi / 4] * 4])


def test_an_index_of_all_rows_is_no_frame_of_one_body(tmp_path):
    text = ",id,x,y\n" + "".join(f"{2 * k + i},{i},{k % 3 + 9 * i},{k}\n" for k in range(6) for i in (0, 1))
    assert_allclose(read(tmp_path, text, rate=10, body="1").t, np.arange(6) / 10)


def test_a_sensor_s_counts_name_no_bodies(tmp_path):
    counts = np.round(5 * np.sin(np.arange(60) / 5))
    assert_allclose(read(tmp_path, "t,sensor\n" + rows(np.arange(60) / 10, counts)).sensor, counts)


def schedule(tmp_path, text):
    (tmp_path / "plan.csv").write_text(text, encoding="utf-8")
    return read_schedule(tj.Vehicle(), tmp_path / "plan.csv", None, 1.0)


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("seed", range(12))
def test_a_spreadsheet_s_error_is_refused_by_its_line(tmp_path, seed, error):
    rng = np.random.default_rng(seed)
    row = [0, 1, 2, 7][seed % 4]
    for name, reader in (("amplitude", schedule), ("u", read)):
        columns = {"t": list(np.arange(8) / 8), name: list(rng.uniform(1, 2, 8))}
        columns[rng.choice(list(columns))][row] = error
        with pytest.raises(ValueError, match=f"line {row + 2} has {re.escape(repr(error))}"):
            reader(tmp_path, table(rng, columns))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_schedule_in_any_form(tmp_path, seed):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(1, 9, rng.integers(2, 9)))
    truth = {"amplitude": rng.uniform(1, 2, len(t)), "angular_frequency": rng.uniform(1, 2, len(t))}
    clock = rng.choice(["t", "Time"])
    choices = {
        clock: [("s", 1), ("ms", 1e-3), ("min", 60)],
        "amplitude": [("rad", 1), ("deg", np.pi / 180)],
        "angular_frequency": [("rad/s", 1), ("rpm", np.pi / 30)],
    }
    units = {name: each[rng.integers(len(each))] for name, each in choices.items()}
    form = ["{}", "{} ({})", "{} [{}]"][seed % 3]
    columns = {form.format(name, units[name][0]): each / units[name][1] for name, each in {clock: t, **truth}.items()}
    columns |= {"remark": ["go", *[""] * (len(t) - 1)]} if seed % 2 else {}
    row_of_units = {name: unit for name, (unit, _) in units.items()} if form == "{}" else None
    found = schedule(tmp_path, table(rng, columns, row_of_units, comments=seed % 4))
    assert found.keys() == truth.keys()
    for name, values in truth.items():
        assert_allclose(found[name], [t, values], rtol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "# t amplitude\n# s rad\n0 1 # start\n20 1.5\n",
        ",t,amplitude\n0,0,1\n1,20,1.5\n",
        "t,amplitude\n#5,2\n0,1\n# 10,3\n20,1.5  # end\n",
        "time_ms,amplitude_rad\n0,1\n20000,1.5\n",
    ],
)
def test_schedules_as_people_type_them(tmp_path, text):
    assert_allclose(schedule(tmp_path, text)["amplitude"], [[0, 20], [1, 1.5]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# times in ms\nt,amplitude\n0,1\n500,2\n", "a comment speaks of 'ms'"),
        ('t,amplitude\n0,1\n"1,000",2\n', "seems to separate thousands"),
        ("note,t,amplitude\n#1 start,0,1\nramp,5,2\nhold,9,2\n", "line 2 may be a comment or a row"),
        ("t,amplitude\n0,1\nlater,on\n5,1\n6,2\n7,1\n", "must name the time"),
        ("t,amplitude\n0,1\nfaster now\n5,1\n6,2\n7,1\n", "line 3 has 'faster now'"),
        ("duration (s),amplitude\n10,1\n10,2\n", "must name the time"),
        ("t,amplitude,rotor_mas\n0,1,3 kg\n5,1,4 kg\n", "did you mean 'rotor_mass'"),
        ("t,amplitude\n0,1\n#N/A,2\n9,1\n", "line 3"),
        ("t,amplitude\n0,1\nt,amplitude\n5,1\n6,2\n7,1\n", "line 3"),
        ("t,amplitude,rotor_mass\n0,1,heavy\n5,1,light\n", "line 2 has 'heavy'"),
    ],
)
def test_a_schedule_in_doubt_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        schedule(tmp_path, text)


T = np.arange(60) / 10
X, Y = np.sin(T), 1 - np.cos(T)


def test_a_plot_s_time_axis_is_no_position(tmp_path):
    with pytest.raises(ValueError, match="'X' rises just as the time does"):
        read(tmp_path, "X,Y\n" + rows(T, Y), rate=10)


def test_first_rows_with_gaps_are_no_header(tmp_path):
    assert_allclose(read(tmp_path, "x,y\nNaN,NaN\n" + rows(X, Y), rate=10).t, T + 0.1)


@pytest.mark.parametrize(
    ("labels", "unset"), [("qx,qy,qz,qw", [0, 0, 0, 1]), ("qx,qy,qz,qw", [0, 0, 0, 0]), ("yaw", [0]), ("yaw", [1.5])]
)
def test_an_orientation_that_was_never_set_is_no_heading(tmp_path, labels, unset):
    assert list(read(tmp_path, f"t,x,y,{labels}\n" + rows(T, X, Y, np.tile(unset, (60, 1))))) == ["x", "y"]


def test_a_heading_that_turns_against_its_path_is_refused(tmp_path):
    with pytest.raises(ValueError, match="turns one way where its path turns the other"):
        read(tmp_path, "t,x,y,heading (deg)\n" + rows(T, X, Y, 90 - np.degrees(T)))


def test_a_rotation_matrix_goes_before_three_angles(tmp_path):
    angles = np.column_stack([0.15 * np.sin(7 * T), 0.15 * np.cos(5 * T), T])
    matrices = Rotation.from_euler("XYZ", angles).as_matrix()
    head = "FREQUENCY\t10\nBODY_NAMES\tcar\ncar X\tY\tZ\tRoll\tPitch\tYaw" + "".join(f"\tRot[{i}]" for i in range(9))
    numbers = rows(X, Y, 0 * T, np.degrees(angles), matrices.transpose(0, 2, 1).reshape(-1, 9), separator="\t")
    right = np.unwrap(np.arctan2(matrices[:, 1, 0], matrices[:, 0, 0]))
    assert_allclose(read(tmp_path, f"{head}\n{numbers}").theta, right, atol=1e-9)


@pytest.mark.parametrize(
    ("head", "clock"), [(",CH1\nSecond,Volt", T - 2), ("X,CH1,Start,Increment,\nSequence,Volt,-2e0,1e-1,", 10 * T)]
)
def test_an_oscilloscope_s_times(tmp_path, head, clock):
    track = read(tmp_path, f"{head}\n" + rows(clock, X))
    assert list(track) == ["CH1"]
    assert_allclose(track.t, T - 2, atol=1e-12)


def test_messages_are_counted_only_if_none_was_lost(tmp_path):
    arrivals = 1e9 * (T + np.random.default_rng(0).uniform(0, 0.02, 60))
    assert_allclose(read(tmp_path, "%time,field.x,field.y\n" + rows(arrivals, X, Y), rate=10).t, T)
    with pytest.raises(ValueError, match="came late or were lost"):
        read(tmp_path, "%time,field.x,field.y\n" + rows(*np.delete([arrivals, X, Y], 9, axis=1)), rate=10)


def test_rows_with_no_names_above_them_are_refused_so(tmp_path):
    with pytest.raises(ValueError, match="must name each column"):
        read(tmp_path, "info,count,0\n" + "".join(f"frame,{line}\n" for line in rows(T, X, Y, Y).splitlines()))
