"""What the instruments would record of a stretch of motion, and how that changes with all that is unknown of it."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from twistjax._core.parameters import frequency_name, ready_to_vary, value_of
from twistjax._core.system import ForcedSystem, PlanarVehicle
from twistjax._fitting.kernel import POSE, Plan, motion
from twistjax._fitting.rhythm import natural_pace
from twistjax._fitting.rig import INSIDE, as_rig, is_forced
from twistjax._fitting.runs import POSE_NAMES, MeasuredRun
from twistjax._flow.decision import decide
from twistjax._flow.ranges import with_excess
from twistjax._flow.validity import limits
from twistjax._tracing.model import Free, Model, model_of
from twistjax._tracing.movable import check_movable

_BLOCKS_AT_ONCE = 64


class Observer:
    """The unknowns of one stretch are a vector, whose parts the attributes locate. In order, they are:

    - `parameters`, of which those from `per_run` on have a value in each run, and all runs share the others;
    - `frequency`: the parameter that sets the period of a drive, if any does;
    - the drive's `phase` at the run's start, in periods, if the system `is_forced`;
    - the `state` and a vehicle's `pose` at the stretch's start;
    - `bias`, by which the measured heading differs from the vehicle's, since markers are never mounted true;
    - `offset`: how far the tracked point is ahead and to the left of the vehicle's reference point.

    The vehicle's first x and y are at `position`, and its heading at `turn`. Each is in the pose, unless it is a state;
    its place in the pose is then unused.
    """

    def __init__(
        self,
        system: ForcedSystem,
        names: Sequence[str],
        runs: Sequence[MeasuredRun],
        per_run: Sequence[str],
        inputs: Sequence[str],
    ) -> None:
        system, self.inputs = ready_to_vary(system, *names, *inputs), tuple(inputs)
        self.is_forced = is_forced(system, [*names, *inputs])
        self.frequency_name = frequency_name(system) if self.is_forced and system._has_clock() else None
        if self.frequency_name in inputs:
            raise ValueError(
                f"{self.frequency_name} sets the drive's period, so it cannot be an input. Make the drive one."
            )
        if inputs:
            check_movable(system, inputs)
        self.names = sorted((name for name in names if name != self.frequency_name), key=per_run.__contains__)
        self.varied = [*self.names, *([self.frequency_name] if self.frequency_name else [])]
        self.system = ready_to_vary(system, *self.varied)
        self.model, self.free, piece = self._model_for(runs)

        states, self.has_pose = self.model.state_names, isinstance(system, PlanarVehicle)
        measured_ones = {signal for run in runs for signal in run.signals}
        self.outputs = tuple(name for name in self.model.mean_names[len(states) :] if name in measured_ones)
        self.plan = Plan(self.free, self.outputs, self.has_pose, piece)
        pose_states = self.model.equations.pose_states
        # Such a state is measured as a part of the pose, with the offset and the bias.
        own_columns = ["" if place in pose_states and name in POSE_NAMES else name for place, name in enumerate(states)]
        self.columns = [*own_columns, *(POSE_NAMES if self.has_pose else ()), *self.outputs]

        counts = len(self.names), len(self.varied) - len(self.names), 1, len(states), POSE, 1, 2
        parts = list(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(counts)])))
        self.parameters, self.frequency, self.phase, self.state, self.pose, self.bias, self.offset = parts
        self.size, self.per_run = sum(counts), sum(name not in per_run for name in self.names)
        places = [self.pose.start + i if at is None else self.state.start + at for i, at in enumerate(pose_states)]
        self.position = places[:2]
        self.turn = places[2]

    def _model_for(self, runs: Sequence[MeasuredRun]) -> tuple[Model, Free, Free]:
        """The model, the positions in it of what is varied, and those of an input's piece and origin."""
        if self.is_forced and not self.inputs:
            model = decide(model_of(self.system, *self.varied), None, orbits=False)
            return model, model.positions(*self.varied) if self.varied else (), ()
        # The states get their scales from a motion that starts as far out as the runs go, with inputs as large.
        sizes = {
            name: np.nanpercentile(abs(values), 90)
            for run in runs
            for name, values in zip(run.signals, run.values.T, strict=True)
        }
        start = [
            sizes.get(name, own)
            for name, own in zip(self.system.state_names, np.asarray(self.system.guess()), strict=True)
        ]
        typical = np.max([abs(run.inputs(run.t)).max(axis=0) for run in runs if run.inputs] or [[]], axis=0)
        pace = None if self.is_forced else min(map(natural_pace, runs))
        rig, names = (
            as_rig(self.system, dict(zip(self.inputs, typical, strict=True)), pace),
            [INSIDE + name for name in self.varied],
        )
        model = decide(model_of(rig, *names), np.array(start), orbits=False)
        piece = tuple(map(model.equations.template.paths().index, [("piece",), ("origin",)])) if self.inputs else ()
        return model, model.positions(*names) if names else (), piece

    def own_values(self) -> np.ndarray:
        """The system's parameters, and zero for all else."""
        return np.pad([float(value_of(self.system, name)) for name in self.varied], (0, self.size - len(self.varied)))

    def model_at(self, x: np.ndarray) -> Model:
        return self.model.at(self.free, x)

    def period(self, x: np.ndarray) -> float:
        return float(limits(self.model_at(x)).period)

    def wraps(self, run: MeasuredRun) -> np.ndarray:
        """Which of its signals count modulo 2π."""
        return np.isin(run.signals, [*self.model.angles, *(POSE_NAMES[2:] if self.has_pose else ())])

    def motion(self, x: np.ndarray, begin: float, run: MeasuredRun) -> Iterator[np.ndarray]:
        """The kernel's blocks for the run's times, of a stretch from `begin`."""
        phase, times = x[self.phase].item(), np.append(begin, run.t)
        return motion(self.model_at(x), self.plan, phase, x[self.state], times, run.inputs)

    def whole_motion(self, x: np.ndarray, begin: float, run: MeasuredRun) -> np.ndarray:
        return np.concatenate(list(self.motion(x, begin, run)))

    def leaves_a_range(self, x: np.ndarray, run: MeasuredRun) -> bool:
        """Whether a feedback law takes a parameter out of its range, on the motion from the run's start."""
        model = self.model_at(x)
        if (larger := with_excess(model, 0.0)) is None:
            return False
        # The larger model's leaves begin with the model's own, so the plan's positions hold.
        plan = self.plan._replace(outputs=(), has_pose=False)
        start = np.append(x[self.state], 0.0)
        blocks = motion(larger, plan, x[self.phase].item(), start, np.append(0.0, run.t), run.inputs)
        return any((abs(block[:, 0, len(start) - 1]) > 0).any() for block in blocks)

    def misses(self, x: np.ndarray, begin: float, run: MeasuredRun) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """`compare`, for a bounded number of the run's samples at a time."""
        blocks, done = self.motion(x, begin, run), 0
        while some := list(itertools.islice(blocks, _BLOCKS_AT_ONCE)):
            rows = np.concatenate(some)
            yield self.compare(x, rows, run.rows(slice(done, done := done + len(rows))))

    def compare(self, x: np.ndarray, rows: np.ndarray, run: MeasuredRun) -> tuple[np.ndarray, np.ndarray]:
        """The motion less the measurement, by sample and signal; and along a third axis its derivatives.

        That is NaN in a gap, and infinite where the motion could not be integrated.
        """
        lines = np.pad(rows, ((0, 0), (0, self.size + 1 - rows.shape[1]), (0, 0)))
        if self.has_pose:
            self._place(x, lines)
        lines = lines[..., [self.columns.index(signal) for signal in run.signals]]
        misses = lines[:, 0] - run.values
        misses -= 2 * np.pi * np.round(misses / (2 * np.pi)) * self.wraps(run)
        failed = ~np.isfinite(lines).all(axis=1) & np.isfinite(run.values)
        return np.where(failed, np.inf, misses), lines[:, 1:].swapaxes(1, 2)

    def _place(self, x: np.ndarray, lines: np.ndarray) -> None:
        """Turn the pose from the origin into that of the tracked point, with the derivatives by what that takes."""
        first = len(self.model.state_names)
        (east, north), turn, offset = x[self.position], x[self.turn], complex(*x[self.offset])
        place, heading = lines[..., first] + 1j * lines[..., first + 1], lines[..., first + 2]
        rotation, facing = np.exp(1j * turn), np.exp(1j * heading[:, 0])
        place[:, 0] += offset * facing
        place[:, 1:] += 1j * offset * facing[:, None] * heading[:, 1:]
        place *= rotation
        place[:, 1:][:, self.position] += 1, 1j
        place[:, 1 + self.turn] += 1j * place[:, 0]
        place[:, 1:][:, self.offset] = np.outer(rotation * facing, [1, 1j])
        place[:, 0] += east + 1j * north
        lines[..., first], lines[..., first + 1] = place.real, place.imag
        heading[:, 0] += turn + x[self.bias]
        heading[:, 1:][:, [self.turn, self.bias.start]] += 1

    def pose_after(self, x: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The vehicle's own, at one row of its motion."""
        if not self.has_pose:
            return x[self.pose]
        ahead, left, heading = row[0, len(self.model.state_names) :][:POSE]
        place = complex(*x[self.position]) + np.exp(1j * x[self.turn]) * complex(ahead, left)
        return np.array([place.real, place.imag, x[self.turn] + heading])

    def aligned(self, x: np.ndarray, rows: np.ndarray, run: MeasuredRun, fits_offset: bool) -> np.ndarray:
        """The unknowns with the pose and the bias that lay this motion best over the run."""
        if not self.has_pose:
            return x
        x, seen = x.copy(), dict(zip(run.signals, run.values.T, strict=True))
        ahead, left, heading = rows[:, 0, len(self.model.state_names) :][:, :POSE].T
        facing, track = np.exp(1j * heading), seen.get("x", np.nan) + 1j * seen.get("y", np.nan) + 0 * heading
        bearing = np.angle(np.nansum(np.exp(1j * seen.get("theta", np.nan)) / facing))
        turn, start, known = bearing, complex(*x[self.position]), np.isfinite(track)
        if known.any():
            place, facing, track = (ahead + 1j * left)[known], facing[known], _within_reach(track[known])
            terms = (
                [1 + 0 * place, place, facing]
                if fits_offset
                else [1 + 0 * place, place + complex(*x[self.offset]) * facing]
            )
            weights = np.linalg.lstsq(np.column_stack(terms), track)[0]
            turn = np.angle(weights[1])
            if fits_offset:
                x[self.offset] = (weights[2] * np.exp(-1j * turn)).real, (weights[2] * np.exp(-1j * turn)).imag
            start = np.mean(track - np.exp(1j * turn) * (place + complex(*x[self.offset]) * facing))
        x[self.position], x[self.turn], x[self.bias] = (start.real, start.imag), turn, bearing - turn
        return x


def _within_reach(points: np.ndarray) -> np.ndarray:
    """With their middle in place of those that are far from all the rest."""
    middle = np.median(points.real) + 1j * np.median(points.imag)
    distances = abs(points - middle)
    return np.where(distances > 2 * np.percentile(distances, 80), middle, points)
