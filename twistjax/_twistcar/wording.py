"""The advice on the rotor: as sentences, as rows of a table, and as entries of the summary."""

from twistjax._design.margins import FREQUENCY_MARGIN
from twistjax._study.behaviour import Behaviour
from twistjax._study.wording import Summary, Table
from twistjax._twistcar.advice import Advice, Position

TITLES = {"optimal": "fastest position", "best_stable": "best stable position", "recommended": "recommended position"}


def advice_in_words(advice: Advice, behaviour: Behaviour, straight_above: float | None) -> list[str]:
    """The position to build comes first, and then the faster ones, with what is wrong with them."""
    optimal, best_stable, recommended = advice
    lines = []
    if straight_above is not None:
        lines.append(f"To run straight from any start, raise the frequency above {straight_above:.4g} rad/s.")
    if optimal is None:
        return lines
    if recommended is not None and (best_stable is None or recommended.delta != best_stable.delta):
        lines.append(_offer("recommended", recommended, behaviour))
        merit = _merit(recommended, best_stable)
        lines.append(f"It is the best {merit}, with {FREQUENCY_MARGIN:.1%} of the frequency to spare.")
        lines += _warnings(recommended)
    elif recommended is None and best_stable is not None:
        lines.append("No rotor position on the body was found at which the vehicle runs straight from any start.")

    if best_stable is None:
        lines.append("No rotor position on the body was found at which straight running is stable at this frequency.")
    else:
        lines.append(_offer("best stable", best_stable, behaviour))
        if best_stable.regime == "bistable":
            lines.append("The vehicle is bistable there: a push can end its straight running.")
        if not optimal.stable:
            lines.append("That position is on the edge of stability.")
        lines += _warnings(best_stable)
    if not optimal.stable:
        lines.append(f"The fastest position, {optimal.rotor_position:.4g} m, differs: it is unstable.")
    return lines


def _offer(title: str, position: Position, behaviour: Behaviour) -> str:
    gain = _gain_in_words(position, behaviour)
    speed = f"{position.mean_speed:.4g} m/s" + (gain and f" ({gain})")
    return f"The {title} rotor position is {position.rotor_position:.4g} m, for {speed}."


def _merit(recommended: Position, best_stable: Position | None) -> str:
    """What the one has that the other lacks."""
    other = best_stable.applicability if best_stable else None
    where = " on the body" if other and other.rotor_off_body else ""
    stands = other and other.tips_over and not recommended.applicability.tips_over
    return f"position{where} that is not bistable{' and does not tip over' if stands else ''}"


def _warnings(position: Position) -> list[str]:
    return position.applicability.warnings(f"With the rotor at {position.rotor_position:.4g} m, the vehicle")


def _gain(position: Position, behaviour: Behaviour) -> float | None:
    """As a share of the vehicle's speed, if it has one."""
    speed = behaviour.gait.mean_speed
    return position.mean_speed / speed - 1 if speed > 0 and behaviour.from_rest.kind != "stalled" else None


def _gain_in_words(position: Position, behaviour: Behaviour) -> str:
    """Nothing if the vehicle is unstable or tips over, since it then never has the speed that is compared with."""
    gain = _gain(position, behaviour)
    tips_over = behaviour.applicability and behaviour.applicability.tips_over
    return "" if gain is None or behaviour.stability == "unstable" or tips_over else f"{gain:+.1%}"


def position_rows(advice: Advice, behaviour: Behaviour) -> Table:
    """One for each distinct position."""
    rows = []
    for key, position in advice.distinct().items():
        does = {"straight": "only straight running"}.get(position.regime, position.regime)
        gain = _gain_in_words(position, behaviour)
        remarks = [f"δ = {position.delta:.6g}", does if position.stable else "unstable", gain and f"gain {gain}"]
        if position.applicability.tips_over:
            remarks.append("tips over")
        rows.append([TITLES[key], f"{position.rotor_position:.6g} m", ", ".join(filter(None, remarks))])
    return rows


def advice_entries(advice: Advice, behaviour: Behaviour) -> Summary:
    """All those of a position that was not found are None."""
    entries: Summary = {}
    for key, position in advice._asdict().items():
        for name in ("delta", "rotor_position", "mean_speed"):
            entries[f"{key}_{name}"] = position and getattr(position, name)
        entries[f"{key}_gain"] = position and _gain(position, behaviour)
        entries[f"{key}_regime"] = position and position.regime
        entries[f"{key}_applicability"] = position and position.applicability._asdict()
    return entries | {"optimal_is_stable": advice.optimal and advice.optimal.stable}
