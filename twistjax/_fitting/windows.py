"""From the first periods of the runs to the whole of them, in steps so short that no false minimum is entered.

Where the motion is sensitive to its start, as in chaos, a run is cut into pieces that each have a start of their own.
"""

from collections.abc import Sequence

import numpy as np

from twistjax._fitting.estimate import FitEstimate, Piece, Stopping, Unknowns, refined
from twistjax._fitting.observer import Observer
from twistjax._fitting.runs import MeasuredRun
from twistjax._parallel.progress import stage

_ROUGH = Stopping(0.5, 40)
_STRIDE, _MOST_GROWTH = 5.0, 100.0  # of an error in the start: while a piece gets longer at once, and in all
MOST_PIECES = 1000


def joined(observer: Observer, starts: Sequence[FitEstimate]) -> FitEstimate:
    """One estimate from that of each run's start. What they share is taken from the last."""
    unknowns, pieces = starts[-1].unknowns, []
    own = np.arange(observer.per_run, observer.offset.start)
    for number, start in enumerate(starts):
        slots = np.arange(observer.size)
        if start is not starts[-1]:
            unknowns, slots = _with_own(unknowns, slots, own, start.unknowns.part(own))
        pieces.append(start.pieces[0]._replace(run=number, slots=slots))
    return FitEstimate(unknowns, pieces)


def _with_own(unknowns: Unknowns, slots: np.ndarray, places: np.ndarray, own: Unknowns) -> tuple[Unknowns, np.ndarray]:
    """With more unknowns, which take these places among a piece's slots."""
    slots = slots.copy()
    slots[places] = len(unknowns.value) + np.arange(len(places))
    return unknowns.joined(own), slots


def lengthened(observer: Observer, runs: Sequence[MeasuredRun], estimate: FitEstimate, factor: float) -> FitEstimate:
    """Over the whole runs, whose windows grow by this factor in each step."""
    while (estimate := refined(observer, runs, estimate, _ROUGH)).misses:
        ends = {piece.run: piece.end for piece in estimate.pieces}
        share = sum(min(end, runs[run].t[-1]) for run, end in ends.items()) / sum(run.t[-1] for run in runs)
        stage(f"lengthening the window to {share:.0%}")
        if all(end > runs[run].t[-1] for run, end in ends.items()):
            break
        for run, end in ends.items():
            estimate = _extended(observer, runs, estimate, run, factor * end)
    return estimate


def _extended(
    observer: Observer, runs: Sequence[MeasuredRun], estimate: FitEstimate, run: int, target: float
) -> FitEstimate:
    """With this run's pieces reaching to the time `target`. Their starts are fitted on the way, and nothing else."""
    unknowns, t = estimate.unknowns, runs[run].t
    *earlier, piece = (piece for piece in estimate.pieces if piece.run == run)
    own = np.arange(observer.state.start, observer.pose.stop)
    while len(ahead := t[(t >= piece.end) & (t < target)]):
        x = unknowns.value[piece.slots]
        growth, rows = _growth(observer, x, piece, runs[run].between(piece.begin, target))
        so_far = len(t[(t >= piece.begin) & (t < piece.end)])
        if growth[so_far] > _MOST_GROWTH and len(estimate.pieces) + len(earlier) < MOST_PIECES:
            start = np.append(rows[so_far][0, : len(observer.model.state_names)], observer.pose_after(x, rows[so_far]))
            new = unknowns.part(piece.slots[own])._replace(value=start, first=start)
            unknowns, slots = _with_own(unknowns, piece.slots, own, new)
            earlier.append(piece)
            piece = Piece(run, ahead[0], np.nextafter(ahead[0], np.inf), slots)
        elif growth[-1] <= _STRIDE * growth[so_far]:
            break
        else:
            piece = piece._replace(end=np.nextafter(ahead[len(growth) - 1 - so_far], np.inf))
            alone = unknowns._replace(movable=np.isin(np.arange(len(unknowns.value)), piece.slots[own]))
            unknowns = unknowns._replace(
                value=refined(observer, runs, FitEstimate(alone, [piece]), _ROUGH).unknowns.value
            )
    others = [each for each in estimate.pieces if each.run != run]
    return FitEstimate(unknowns, [*others, *earlier, piece._replace(end=max(target, piece.end))])


def _growth(observer: Observer, x: np.ndarray, piece: Piece, run: MeasuredRun) -> tuple[np.ndarray, np.ndarray]:
    """How much an error in the piece's start has grown by each time, and the motion; up to a stride beyond its end."""
    n, so_far = len(observer.model.state_names), int(np.searchsorted(run.t, piece.end))
    growth, rows = np.ones(0), list[np.ndarray]()
    for block in observer.motion(x, piece.begin, run):
        transitions = np.nan_to_num(block[:, 1:][:, observer.state, :n], nan=1e30)
        radii = abs(np.linalg.eigvals(transitions)).max(axis=1, initial=1.0)
        growth, rows = np.maximum.accumulate(np.append(growth, radii)), [*rows, block]
        if len(growth) > so_far and growth[-1] > _STRIDE * growth[so_far]:
            growth = growth[: np.searchsorted(growth, _STRIDE * growth[so_far], "right") + 1]
            break
    return growth, np.concatenate(rows)
