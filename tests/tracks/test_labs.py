"""One motion in the layouts of loggers, pose estimators and robots' software, and in any spelling of those."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.tracks.test_read import read, rows, vicon
from twistjax._fitting.runs import as_runs
from twistjax._tracks.symbols import unit_named

T, FRAMES, ONE = np.arange(200) / 50, np.arange(200), np.ones(200)
THETA = 0.8 * T + 0.3
X, Y, AX, AY = 0.5 * np.sin(THETA), 0.7 - 0.5 * np.cos(THETA), -0.32 * np.sin(THETA), 0.32 * np.cos(THETA)
QUATERNION = np.column_stack([0 * T, 0 * T, np.sin(THETA / 2), np.cos(THETA / 2)])
LOST = (FRAMES >= 60) & (FRAMES < 90)
POSE = [f"position.{axis}" for axis in "xyz"] + [f"orientation.{axis}" for axis in "xyzw"]


def messages(header, stamp):
    """Each arrives up to 9 ms late."""
    start, late = 1_700_000_000 * 10**9, np.random.default_rng(0).integers(0, 9_000_000, 200)
    lines = rows(X, Y, 0 * T, QUATERNION, AX, AY).splitlines()
    sent = [start + 20_000_000 * int(frame) for frame in FRAMES]
    return (
        header
        + "\n"
        + "".join(f"{at + int(by)},{stamp(at)},map,{line}\n" for at, by, line in zip(sent, late, lines, strict=True))
    )


def ros_header(prefix, *stamps):
    fields = [*(f"header.{name}" for name in (*stamps, "frame_id")), *(f"pose.{name}" for name in POSE)]
    return ",".join(prefix + name for name in [*fields, "twist.linear.x", "twist.linear.y"])


def qualisys(header, *columns):
    settings = ["NO_OF_FRAMES\t200", "NO_OF_CAMERAS\t8", "NO_OF_MARKERS\t1", "FREQUENCY\t50", "NO_OF_ANALOG\t0"]
    return "\n".join([*settings, "DESCRIPTION\t--", header]) + "\n" + rows(*columns, separator="\t")


MM = 1e3 * np.column_stack([X, Y, 0.04 * ONE])
OCCLUDED = vicon(
    "Objects",
    ["Global Angle car:car"],
    ["RX", "RY", "RZ", "TX", "TY", "TZ"],
    ["rad"] * 3 + ["mm"] * 3,
    0 * T,
    0 * T,
    THETA,
    MM,
)
OCCLUDED = "\n".join([*OCCLUDED.replace("\n25\n", "\n50\n").splitlines()[:5], "1", "2", *OCCLUDED.splitlines()[7:]])
PLAIN = rows(T, X, Y).splitlines(keepends=True)
LOGGER = "Latest: Time (s),Latest: X (m),Latest: Y (m),Latest: X Acceleration (m/s²),Latest: Potential (mV)\n"
LOGGER += rows(T, X, Y, AX, 1e3 * AY)
PASCO = ",".join(f"{name} Run #{run}" for run in (1, 2) for name in ("Time (s)", "x (cm)", "y (cm)")) + "\n"
PASCO += rows(2 * T, Y, X, T, 100 * X, 100 * Y)
DEEPLABCUT = "scorer,net,net,net\nbodyparts,axle,axle,axle\ncoords,x,y,likelihood\n"
DEEPLABCUT += rows(FRAMES, np.where(LOST, 5, 1e3 * X), 1e3 * Y, np.where(LOST, 0.02, 0.999))
FILMED = {"rate": 50, "length_unit": "mm"}
ACCELERATIONS = "Time (s),Acceleration x (m/s^2),Acceleration y (m/s^2)\n" + rows(T, AX, AY)

# Each has its options, whether it has a heading, and the frames that are gaps.
LAYOUTS = {
    "rostopic": (messages("%time," + ros_header("field.", "stamp"), str), {}, True, ()),
    "a bag's seconds and nanoseconds": (
        messages("Time," + ros_header("", "stamp.secs", "stamp.nsecs"), lambda at: "{},{}".format(*divmod(at, 10**9))),
        {},
        True,
        (),
    ),
    "DeepLabCut": (DEEPLABCUT, FILMED, False, FRAMES[LOST]),
    "Vicon, occluded at first": (OCCLUDED, {}, True, (0, 1)),
    "Qualisys' marker": (qualisys("MARKER_NAMES\taxle", MM * ~LOST[:, None]), {}, False, FRAMES[LOST]),
    "Qualisys' body": (
        qualisys(
            "BODY_NAMES\tcar\nFrame\tTime\tcar X\tY\tZ\tRoll\tPitch\tYaw\tResidual",
            FRAMES,
            T,
            np.column_stack([MM, 0 * T, 0 * T, np.degrees(THETA), ONE]) * ~LOST[:, None],
        ),
        {},
        True,
        FRAMES[LOST],
    ),
    "DeepLabCut's columns by name": (DEEPLABCUT, {"columns": {"x": 2, "y": "axle y"}, **FILMED}, False, FRAMES[LOST]),
    "DeepLabCut, two animals": (
        "scorer"
        + ",net" * 6
        + "\nindividuals,a,a,a,b,b,b\nbodyparts"
        + ",axle" * 6
        + "\ncoords"
        + ",x,y,likelihood" * 2
        + "\n"
        + rows(FRAMES, Y, X, ONE, 1e3 * X, 1e3 * Y, ONE),
        {"body": "b:axle", **FILMED},
        False,
        (),
    ),
    "Qualisys' marker with times and no header": (qualisys("MARKER_NAMES\taxle", FRAMES, T, MM), {}, False, ()),
    "Qualisys' body, upside down": (
        qualisys("BODY_NAMES\tcar\ncar X\tY\tZ\tRoll\tPitch\tYaw", MM, 180 * ONE, 0 * T, -np.degrees(THETA)),
        {},
        True,
        (),
    ),
    "a stamp with no header": (
        messages(
            "time,stamp.sec,stamp.nanosec,frame_id," + ",".join(POSE) + ",vel_x,vel_y",
            lambda at: "{},{}".format(*divmod(at, 10**9)),
        ),
        {},
        True,
        (),
    ),
    "a quaternion beside a yaw, with y up": (
        "t,x,y,z,rot_x,rot_y,rot_z,rot_w,yaw\n" + rows(T, X, 0 * T, -Y, QUATERNION[:, [0, 2, 1, 3]], 0 * T),
        {},
        True,
        (),
    ),
    "runs named in a row above": (
        "Run #1,,,Run #2,,\n" + ",".join(["Time (s),x (m),y (m)"] * 2) + "\n" + rows(2 * T, Y, X, T, X, Y),
        {"body": "Run #2"},
        False,
        (),
    ),
    "a temperature T": ("Time (s),T (°C),x (m),y (m)\n" + rows(T, 20 * ONE, X, Y), {}, False, ()),
    "columns of text": ("rig,trial,by,t,x,y\n" + "".join(f"A,free,B,{line}" for line in PLAIN), {}, False, ()),
    "Logger Pro": (LOGGER, {}, False, ()),
    "PASCO": (PASCO, {"body": "Run #2"}, False, ()),
    "nanometres": ("t (ms),x (nm),y (nm)\n" + rows(1e3 * T, 1e9 * X, 1e9 * Y), {}, False, ()),
    "a row twice": ("t (s),x (m),y (m)\n" + "".join(PLAIN[:51] + PLAIN[50:]), {}, False, ()),
    "rows as frames": ("x,y\n" + rows(X, Y), {"rate": 50}, False, ()),
    "minus one for lost": ("t,x,y\n" + rows(T, np.where(LOST, -1, X), np.where(LOST, -1, Y)), {}, False, FRAMES[LOST]),
    "a pose with velocities": (
        "#timestamp [ns],p_x [m],p_y [m],p_z [m],q_x [],q_y [],q_z [],q_w [],v_x [m s^-1],v_y [m s^-1]\n"
        + rows(1e9 * T, X, Y, 0 * T, QUATERNION, AX, AY),
        {},
        True,
        (),
    ),
}
SPELLINGS = {
    "as it is": str,
    "capitals": str.upper,
    "small letters": str.lower,
    "semicolons and decimal commas": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";")),
    "wide brackets": lambda text: text.replace("(", "（").replace(")", "）"),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "a Windows code page": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_motion(tmp_path, layout, spelling):
    text, options, has_heading, gaps = LAYOUTS[layout]
    track, seen = read(tmp_path, SPELLINGS[spelling](text), **options), ~np.isin(FRAMES, gaps)
    assert list(track) == ["x", "y", "theta"][: 2 + has_heading]
    found = track.dropna("t", how="all")
    for name, right in {"t": T, "x": X, "y": Y, **({"theta": THETA} if has_heading else {})}.items():
        assert_allclose(found[name], right[seen], atol=3e-7)


def test_what_was_left_out_is_noted(tmp_path):
    assert "Line 53 repeats the one before" in read(tmp_path, LAYOUTS["a row twice"][0]).notes
    assert "30 rows hold a placeholder" in read(tmp_path, LAYOUTS["minus one for lost"][0]).notes


def test_a_start_at_the_origin_is_no_lost_marker(tmp_path):
    x, y = np.maximum(T - 1, 0), np.maximum(T - 1, 0) ** 2
    assert_allclose(read(tmp_path, "t,x,y\n" + rows(T, x, y)).x, x)


@pytest.mark.parametrize(
    "header",
    [
        "Acceleration x (m/s^2),Acceleration y (m/s^2)",
        "x (m/s²),y (m/s²)",
        "accelX,accelY",
        "a_x,a_y",
        "x'',y''",
        "linear_acceleration.x,linear_acceleration.y",
        "Gyroscope x (rad/s),Gyroscope y (rad/s)",
        "X (V),Y (V)",
        "gyr_x,gyr_y",
        "linacc_x,linacc_y",
        "linear.x,linear.y",
        "left current (A),lateral acceleration (m/s^2)",
    ],
)
def test_other_quantities_along_an_axis_are_signals(tmp_path, header):
    track = read(tmp_path, f"Time (s),{header}\n" + rows(T, AX, AY), length_unit="m")
    assert not {"x", "y"} & set(track)
    assert_allclose(list(track.values()), [AX, AY], atol=1e-11)


def test_further_signals_on_request_and_a_file_with_one(tmp_path):
    track = read(tmp_path, LOGGER, columns={"a": "X Acceleration", "u": "Latest: Potential (mV)"})
    assert_allclose([track.a, track.u], [AX, AY], atol=1e-11)
    for header, name, size in (
        ("t,x", "x", 1),
        ("Time (s),Potential (mV)", "Potential", 1e-3),
        ("t,gap (nm)", "gap", 1e-9),
        ("Latest: Time (s),Latest: Potential (V)", "potential", 1),
        ("t,x(t)", "x", 1),
        ("t,V_in", "V_in", 1),
        ("t,V(in)", "v_in", 1),
        ("t,x_min", "x_min", 1),
        ("t,x_in", "x", 0.0254),
        ("t/s,U/mV", "U", 1e-3),
        ("t,acc_g", "acc", 9.80665),
        ("Model,DPO\nVertical Offset,0,0\nVertical Scale,1,1\nVertical Position,0,0\nTIME,CH1", "CH1", 1),
        ("x-axis,1\nsecond,Volt", "1", 1),
    ):
        assert_allclose(read(tmp_path, f"{header}\n" + rows(T, X))[name], size * X, rtol=1e-10)
    assert_allclose(read(tmp_path, "Voltage\n" + rows(X), rate=50).t, T)


def test_a_wrapped_angle_is_unwrapped_and_a_square_wave_is_not(tmp_path):
    swing, square = 30 * np.sin(7 * T - 1), 100 * np.sign(np.sin(7 * T - 1))
    track = read(tmp_path, "t,rotor (deg),steps (deg)\n" + rows(T, swing % 360, square))
    assert_allclose([track.rotor, track.steps], np.radians([swing, square]), atol=1e-9)


def test_an_integer_is_a_column_s_number_whatever_the_labels(tmp_path):
    assert_allclose(read(tmp_path, "x-axis,1,2\nsecond,Volt,Volt\n" + rows(T, X, Y), columns={"u": 2}).u, X)


@pytest.mark.parametrize(
    ("header", "states", "inputs", "fitted"),
    [
        ("x,y,z", "x y z", [], {"x": X, "y": Y, "z": 10 * AX}),
        ("theta,omega,u", "theta omega", ["u"], {"theta": X, "omega": Y}),
        ("Angle (rad),Velocity (rad/s),other", "angle velocity", [], {"angle": X, "velocity": Y}),
        ("x (m),V (V),other", "x v", [], {"x": X}),
        ("X (M),V (M/S),OTHER", "x v", [], {"x": X, "v": Y}),
        ("x (m),V (V),v (m/s)", "x v", [], {"x": X, "v": 10 * AX}),
        ("X (m),sensor (V),other", "x sensor", ["X"], {"sensor": Y}),
        ("x (m),y (m),angle (rad)", None, ["angle"], {"x": X, "y": Y}),
        ("x (m),y (m),v (m/s)", None, [], {"x": X, "y": Y}),
    ],
)
def test_a_fit_takes_the_columns_that_its_system_has_and_never_an_input(tmp_path, header, states, inputs, fitted):
    class Own(tj.ForcedSystem):
        state_names = tuple((states or "x").split())

        def vector_field(self, t, state):
            return -state

    (tmp_path / "run.csv").write_text(f"t,{header}\n" + rows(T, X, Y, 10 * AX))
    (run,) = as_runs(tmp_path / "run.csv", Own() if states else tj.Vehicle(), inputs)
    assert run.signals == tuple(fitted) and "No time unit" in run.notes
    assert_allclose(run.values.T, list(fitted.values()), atol=1e-10)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("%time,field.x,field.y\n" + rows(1e9 * T, X, Y), {"time_unit": "ns"}, "only when each arrived"),
        (ACCELERATIONS, {"columns": {"x": 2, "y": 3}, "length_unit": "m"}, "so it is no length"),
        (PASCO, {}, "several runs.*'run 1', 'run 2'.*--body"),
        (DEEPLABCUT, {"rate": 50}, "'px'.*--length-unit"),
        ("x,y\n1,2\n1,2\n\n3,4\n3,4\n", {"rate": 50}, "line 4 is empty"),
        ("t,u (NM)\n" + rows(T, X), {"columns": {"u": "u"}}, "'NM' of 'u .NM.' is not known"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_in_doubt_is_refused(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


@pytest.mark.parametrize(
    ("text", "size"),
    {
        "mV": 1e-3,
        "MM/S": 1e-3,
        "km/h": 1 / 3.6,
        "µT": 1e-6,
        "cm s^-2": 0.01,
        "mm/s²": 1e-3,
        "mN·m": 1e-3,
        "Nm": 1,
        "nm": 1e-9,
        "kΩ": 1e3,
        "MΩ": 1e6,
        "MPa": 1e6,
        "mHz": 1e-3,
        "rpm": np.pi / 30,
        "°/s": np.pi / 180,
        "1/min": 1 / 60,
        "Volts": 1,
    }.items(),
)
def test_units(text, size):
    assert unit_named(text).size == pytest.approx(size)
