"""The `twistjax` command and its flags.

The work is done in `_cli`, which is imported only when a command runs, so that `--help` need not wait for it.
"""

import enum
import gc
import importlib.metadata
import logging
import os
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from twistjax._command.console import spell_out_what_is_missing
from twistjax._machine import cores, visible_cores
from twistjax._parallel.accelerator import share_the_gpu

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

File = Annotated[
    Path | None, typer.Argument(metavar="[VEHICLE.toml]", help="A vehicle file. Default: the paper's Table 1.")
]
Sets = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Override a key of the file, such as overtones.sin3, or a Twistcar's alpha, beta, delta, eta or omega. "
        "Repeatable.",
    ),
]
Model = Annotated[
    str | None,
    Option(
        metavar="NAME|FILE.py:Class",
        help="twistcar, classic-twistcar, torque-twistcar, chaplygin-sleigh, snakeboard, rolling-snake, "
        "skidding-snake, snake or purcell-swimmer; or a class of your own, whose file is then run. "
        "Default: the one that the vehicle file names.",
    ),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler. It and its workers need twistjax.")
]
Results = Annotated[Path, Option(metavar="PATH", help="A folder, or a .nc or .csv file with the plots beside it.")]
# A design's parameters and limits.
Vary = Annotated[list[str], Option(metavar="NAME=LOW:HIGH", help="A parameter to choose. Repeatable.")]
MaxTorque = Annotated[float | None, Option(metavar="N_M", help="A cap on each motor's peak torque.")]
MaxPower = Annotated[float | None, Option(metavar="W", help="A cap on the mean power.")]
MaxSteering = Annotated[float | None, Option(metavar="RAD", help="A cap on the peak steering angle.")]
MaxSwing = Annotated[
    float | None, Option(metavar="RAD", help="A cap on the peak angle of the rotor, or of a snake's joints.")
]
MaxLateralForce = Annotated[float | None, Option(metavar="N", help="A cap on each axle's peak lateral force.")]
MinSpeed = Annotated[float | None, Option(metavar="M_S", help="The least mean speed.")]
FloquetMargin = Annotated[float, Option(help="How far below 1 the spectral radius must be.")]
BistabilityMargin = Annotated[
    float | None, Option(help="Stay above the bistable zone, by this fraction of the frequency.")
]
AllowUnstable = Annotated[bool, Option("--allow-unstable", help="Do not require a stable gait.")]


class Objective(enum.StrEnum):
    speed = "speed"
    energy = "energy"


def _run(command: str, **arguments: Any) -> None:
    from twistjax._cli.run import run

    raise typer.Exit(run(command, arguments))


def _version(asked: bool) -> None:
    if asked:
        print(f"twistjax {importlib.metadata.version('twistjax')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """Analyse and design a Twistcar or one of its kin. Start with `twistjax init`, then `twistjax analyze`."""


@app.command()
def init(
    file: Annotated[Path, typer.Argument(metavar="[VEHICLE.toml]", help="The file to write.")] = Path("vehicle.toml"),
    overrides: Sets = None,
    model: Model = None,
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented vehicle file to edit."""
    _run("init", **locals())


@app.command()
def analyze(
    file: File = None,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")] = Path("out"),
    overrides: Sets = None,
    model: Model = None,
) -> None:
    """Does it run straight, how fast, and where should the rotor go?"""
    _run("analyze", **locals())


@app.command()
def sweep(
    file: File = None,
    *,
    grid: Annotated[list[str], Option(metavar="NAME=LOW:HIGH:COUNT", help="A parameter's values. Repeatable.")],
    out: Annotated[Path, Option(metavar="FILE", help="A .nc or .csv file.")],
    overrides: Sets = None,
    model: Model = None,
    tolerance: Annotated[float, Option(help="Of each cell's state.")] = 1e-7,
    scheduler: Scheduler = None,
) -> None:
    """The gait over a grid of parameters.

    With alpha, beta, delta, eta, amplitude and omega the results are dimensionless, and with the file's keys they
    are in SI units. The limit is 100,000,000 cells. If it is stopped, the same command goes on from there.
    """
    _run("sweep", **locals())


@app.command()
def diagram(
    file: File = None,
    parameter: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="A key of the file, or a dimensionless parameter. Default: the frequency, for a Twistcar as omega. "
            "For rad/s: angular_frequency.",
        ),
    ] = None,
    bounds: Annotated[
        str | None,
        Option("--range", metavar="LOW:HIGH", help="In the parameter's unit. Default: half to twice its value."),
    ] = None,
    out: Results = Path("out"),
    overrides: Sets = None,
    model: Model = None,
) -> None:
    """Orbits and bifurcations as one parameter varies."""
    _run("diagram", **locals())


@app.command()
def chart(
    file: File = None,
    *,
    ranges: Annotated[list[str], Option("--range", metavar="NAME=LOW:HIGH", help="A parameter's range. Give two.")],
    cells: Annotated[int | None, Option(help="Along each axis. Default: 96, or 24 for a costly model.")] = None,
    out: Results = Path("out"),
    overrides: Sets = None,
    model: Model = None,
) -> None:
    """How many stable gaits coexist over two parameters, and the bifurcations between."""
    _run("chart", **locals())


@app.command()
def basins(
    file: File = None,
    grid: Annotated[
        list[str] | None,
        Option(
            metavar="STATE=LOW:HIGH:COUNT",
            help="A starting state, such as phi, sigma or v, in SI units. Default: 100 by 100 in the first two.",
        ),
    ] = None,
    out: Results = Path("out"),
    overrides: Sets = None,
    model: Model = None,
    max_periods: Annotated[int, Option(help="A start that has not settled by then is labelled so.")] = 3000,
    scheduler: Scheduler = None,
) -> None:
    """Which starts end up running straight, and which circling."""
    _run("basins", **locals())


@app.command()
def attractors(
    file: File = None,
    grid: Annotated[
        list[str] | None,
        Option(metavar="NAME=LOW:HIGH:COUNT", help="Map the motion over this parameter's values. Repeatable."),
    ] = None,
    periods: Annotated[int | None, Option(help="Over how many each cell of a map is averaged. Default: 2048.")] = None,
    out: Results = Path("out"),
    overrides: Sets = None,
    model: Model = None,
    scheduler: Scheduler = None,
) -> None:
    """The motions that it can end in: periodic, quasi-periodic, chaotic or running away."""
    _run("attractors", **locals())


@app.command()
def simulate(
    file: File = None,
    start: Annotated[
        str | None,
        Option(
            metavar="rest|PHI,SIGMA,V",
            help="`rest` for a vehicle that stood still, its drives too; or its states at t = 0, in SI units. "
            "Default: 0,0,0 for a Twistcar, and rest for any other model.",
        ),
    ] = None,
    duration: Annotated[float, Option(metavar="SECONDS", help="The limit is 100,000 periods.")] = 200.0,
    out: Results = Path("out"),
    overrides: Sets = None,
    model: Model = None,
    animate: Annotated[bool, Option("--animate", help="Also write a GIF.")] = False,
    schedule: Annotated[
        Path | None,
        Option(metavar="FILE.csv", help="Parameters in time: a column t in seconds, and one for each key that moves."),
    ] = None,
    ramp: Annotated[
        list[str] | None,
        Option(metavar="NAME=FROM:TO", help="Move a parameter at a steady rate, over the whole run. Repeatable."),
    ] = None,
) -> None:
    """The path, states, torque and forces over time."""
    _run("simulate", **locals())


@app.command()
def optimize(
    file: File = None,
    *,
    vary: Vary,
    objective: Annotated[
        Objective, Option(help="The most mean speed, or the least energy per metre.")
    ] = Objective.speed,
    max_torque: MaxTorque = None,
    max_power: MaxPower = None,
    max_steering: MaxSteering = None,
    max_swing: MaxSwing = None,
    max_lateral_force: MaxLateralForce = None,
    min_speed: MinSpeed = None,
    floquet_margin: FloquetMargin = 1e-6,
    bistability_margin: BistabilityMargin = None,
    allow_unstable: AllowUnstable = False,
    uncertainty: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=HALF_WIDTH",
            help="How far a parameter may be off as built: in its unit, or as 5% of the file's value. Repeatable.",
        ),
    ] = None,
    fit: Annotated[
        Path | None,
        Option(metavar="DIR", help="The output of `twistjax fit`. The design then holds for three standard errors."),
    ] = None,
    starts: Annotated[int, Option(help="How many starts to spread over the bounds.")] = 1,
    out: Annotated[Path, Option(metavar="PATH", help="A folder, or a .toml file with the plot beside it.")] = Path(
        "out"
    ),
    overrides: Sets = None,
    model: Model = None,
) -> None:
    """The best design within limits, as a new vehicle file."""
    _run("optimize", **locals())


@app.command()
def front(
    file: File = None,
    *,
    vary: Vary,
    points: Annotated[int, Option(help="How many designs, from the least power to the most speed.")] = 20,
    max_torque: MaxTorque = None,
    max_power: MaxPower = None,
    max_steering: MaxSteering = None,
    max_swing: MaxSwing = None,
    max_lateral_force: MaxLateralForce = None,
    min_speed: MinSpeed = None,
    floquet_margin: FloquetMargin = 1e-6,
    bistability_margin: BistabilityMargin = None,
    allow_unstable: AllowUnstable = False,
    out: Results = Path("out"),
    overrides: Sets = None,
    model: Model = None,
) -> None:
    """The fastest design for each mean power, within limits."""
    _run("front", **locals())


@app.command()
def fit(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="VEHICLE.toml", help="The fixed values, and the starting ones. With --model it may be left out."
        ),
    ],
    runs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="RUN...", help="Plain tables, or exports of a tracker, a data logger or ROS."),
    ] = None,
    free: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A key of the file to fit, or the tracked point's `offset`. Repeatable."),
    ] = None,
    per_run: Annotated[
        list[str] | None, Option(metavar="NAME", help="A key to fit, with a value in each run. Repeatable.")
    ] = None,
    inputs: Annotated[
        list[str] | None,
        Option("--input", metavar="NAME=COLUMN", help="A key that follows a measured column. Repeatable."),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")] = Path("out"),
    offset: Annotated[
        str, Option(metavar="AHEAD,LEFT", help="Where the tracked point is, in m from the middle of the rear axle.")
    ] = "0,0",
    time: Annotated[
        str | None, Option(metavar="FROM:TO", help="Use only these seconds of each run, from its first sample.")
    ] = None,
    body: Annotated[
        str | None, Option(metavar="NAME", help="Which of several bodies, markers or runs to read.")
    ] = None,
    markers: Annotated[
        str | None, Option(metavar="REAR,FRONT", help="Take the heading from two markers, and track their middle.")
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(
            metavar="SIGNAL=NAME",
            help="The label or number of the column for t, frame, body, x, y, z, theta, or a signal. Repeatable.",
        ),
    ] = None,
    length_unit: Annotated[str | None, Option(metavar="UNIT", help="m, cm, mm, or the metres in a pixel.")] = None,
    angle_unit: Annotated[str | None, Option(metavar="UNIT", help="rad or deg.")] = None,
    time_unit: Annotated[str | None, Option(metavar="UNIT", help="s, ms, us or ns.")] = None,
    rate: Annotated[float | None, Option(metavar="HZ", help="Samples per second, if there are no times.")] = None,
    up: Annotated[str | None, Option(metavar="y|z", help="The axis that points up.")] = None,
    rotation: Annotated[
        str | None, Option(metavar="helical|ORDER", help="What a body's three angles mean, such as XYZ.")
    ] = None,
    overrides: Sets = None,
    model: Model = None,
) -> None:
    """A vehicle file that reproduces measured runs, with error bars.

    --model may name any ForcedSystem of your own. The limit is 2,000,000 lines in a file.
    """
    _run("fit", **locals())


@app.command()
def explore(
    file: File = None,
    port: Annotated[int, Option(metavar="NUMBER", help="On this machine alone. 0 is any that is free.")] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Print the address, and do not open it.")] = False,
    overrides: Sets = None,
    model: Model = None,
) -> None:
    """Move a slider and watch the vehicle, in a browser.

    It needs the extra `explore`. Ctrl-C ends it.
    """
    _run("explore", **locals())


def _keep_to_the_quota() -> None:
    """XLA and BLAS would use a thread for each core of a container's host."""
    from threadpoolctl import threadpool_limits

    os.environ.setdefault("NPROC", str(cores()))
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ["OMP_NUM_THREADS"] = str(cores())
        threadpool_limits(cores())  # for NumPy's BLAS, which is loaded already


def main() -> None:
    """The entry point."""
    gc.set_threshold(100_000, 20, 100)  # tracing makes millions of small objects, and few of them are garbage
    spell_out_what_is_missing()
    share_the_gpu()
    logging.getLogger("distributed.client").disabled = True  # it prints tracebacks of faults that get a line of ours
    if cores() < visible_cores():
        _keep_to_the_quota()
    try:
        app(prog_name="twistjax")
    finally:
        gc.freeze()  # or the interpreter would search them all as it exits
