"""The advice of `analyze` for seeded random vehicles, beside long SciPy runs on equations derived by hand."""

import concurrent.futures
import multiprocessing
import sys

import numpy as np

import twistjax as tj
from tests.oracles import scipy_run, vehicle_equations

COUNT, BLOCK, MOST_PERIODS = 20, 50, 40_000
ANGLES = (-2.6, -0.9, 0.4, 1.6)  # of the spread of starts
STRAIGHT = 2e-3  # rad of mean steering


def random_vehicle(seed: int) -> tj.Vehicle:
    """Every second one has link masses. The frequency is about that of the pitchfork, so that all regimes occur."""
    rng = np.random.default_rng(seed)
    between = lambda low, high: float(np.exp(rng.uniform(np.log(low), np.log(high))))
    length, mass, resistance = between(0.2, 1.0), between(2, 60), between(2, 20)
    alpha, beta, delta, eta = between(0.2, 0.5), between(0.15, 0.5), between(0.03, 0.3), between(0.008, 0.06)
    omega = np.sqrt(3 * (1 - beta) / (beta * delta)) * between(0.55, 1.1)
    links = {
        "body_mass": mass * between(0.05, 0.4),
        "body_inertia": mass * length**2 * between(0.002, 0.02),
        "steering_mass": mass * between(0.005, 0.05),
        "steering_inertia": mass * length**2 * between(1e-4, 1e-3),
    }
    return tj.Vehicle(
        body_length=length,
        steering_length=beta * length,
        rotor_position=delta * length,
        half_track=alpha * length,
        rotor_mass=mass,
        rotor_inertia=eta * mass * length**2,
        rolling_resistance=resistance,
        amplitude=between(0.6, 1.6),
        angular_frequency=omega * resistance / mass,
        **(links if seed % 2 else {}),
    )


def ending(values: dict[str, float], angle: float | None = None) -> tuple[str, float]:
    """The motion and its mean speed, from rest or from rest with the steering turned."""
    vehicle = tj.Vehicle(**values)
    state, last = vehicle_equations(vehicle)[1] + [angle or 0.0, 0, 0], (np.inf, np.inf)
    for _ in range(MOST_PERIODS // BLOCK):
        state, phi, speed, _ = scipy_run(vehicle, state, BLOCK)
        phi = (phi + np.pi) % (2 * np.pi) - np.pi
        if abs(speed / last[1] - 1) < 1e-5 and (abs(phi) < STRAIGHT or abs(phi - last[0]) < 1e-5):
            return "straight" if abs(phi) < STRAIGHT else "circling", speed
        last = phi, speed
    return "unsettled", speed


def regime(values: dict[str, float]) -> tuple[str, float]:
    """The regime, and the speed of straight running if any start reaches that."""
    ends = dict(ending(values, angle) for angle in (None, *ANGLES))
    if "straight" not in ends:  # its basin can be narrow, so also start from the mean steering angle zero
        ends |= dict([ending(values, centred(values))])
    names = {("straight",): "straight", ("circling",): "circling", ("circling", "straight"): "bistable"}
    return names.get(tuple(sorted(ends)), "unsettled"), ends.get("straight", np.nan)


def centred(values: dict[str, float]) -> float:
    """The starting angle that parts the vehicles that veer left from those that veer right."""
    vehicle, low, high = tj.Vehicle(**values), -1.2, 1.2
    for _ in range(10):
        middle = (low + high) / 2
        phi = scipy_run(vehicle, vehicle_equations(vehicle)[1] + [middle, 0, 0], BLOCK)[1]
        low, high = (low, middle) if phi > 0 else (middle, high)
    return middle


def check(summary: dict) -> tuple[str, list[str]]:
    """A line about the vehicle, and all that SciPy finds otherwise."""
    values, wrong = summary["vehicle"], []
    at = lambda position: values | {"rotor_position": position}

    def compare(what: str, ours: tuple[str, float], theirs: tuple[str, float]) -> None:
        if ours[0] != theirs[0] or abs(ours[1] / theirs[1] - 1) > 1e-3:
            wrong.append(f"{what}: {ours}, and by SciPy {theirs}")

    rest = summary["from_rest"]
    compare("regime", (summary["regime"].replace("stalled", "circling"), summary["mean_speed"]), regime(values))
    compare("from rest", (rest["motion"].replace("stalled", "circling"), rest["mean_speed"]), ending(values))
    position, speed = summary["recommended_rotor_position"], summary["recommended_mean_speed"]
    compare("recommended", ("straight", speed), regime(at(position)))
    for nearby in (0.95 * position, 1.05 * position):  # each must be slower, or not only run straight
        motion, other = ending(at(nearby), 1.6)
        if motion == "straight" and other > speed:
            wrong.append(f"the position {nearby:.4g} m is better: {other:.6g} m/s, not {speed:.6g}")
    line = f"{summary['regime']:9} from rest {rest['motion']:9} fastest position {summary['optimal_regime']:9}"
    return line + f" recommended {position:.4g} m", wrong


if __name__ == "__main__":
    seeds, failures = [int(seed) for seed in sys.argv[1:]] or range(COUNT), 0
    tj.enable_cache()
    summaries = [tj.analyze(random_vehicle(seed)).summary for seed in seeds]
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for seed, (line, wrong) in zip(seeds, pool.map(check, summaries), strict=True):
            print(f"{seed:2} {line}", *wrong, sep="\n     ", flush=True)
            failures += bool(wrong)
    print(
        f"{len(seeds) - failures} of {len(seeds)} vehicles agree in regime, motion from rest and recommended position."
    )
    sys.exit(failures > 0)
