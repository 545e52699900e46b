"""The designs of Table 1's vehicle that `designs` times: the bounds, and the cap on the torque in N m, if any."""

OVERTONES = [f"{wave}{order}" for order in (3, 5, 7) for wave in ("sin", "cos")]
CASES: dict[str, tuple[dict[str, tuple[float, float]], float | None]] = {
    "rotor position": ({"rotor_position": (0.02, 0.3)}, None),
    "position, spring and amplitude": (
        {"rotor_position": (0.02, 0.3), "steering_stiffness": (0.0, 1.0), "amplitude": (0.2, 1.5)},
        0.45,
    ),
    "amplitude and six overtones": (
        {"amplitude": (0.2, 1.5)} | {f"overtones.{name}": (-0.2, 0.2) for name in OVERTONES},
        0.4227,
    ),
}
