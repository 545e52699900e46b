"""A robust design is judged for tipping and skidding over its whole box."""

import numpy as np
import pytest

import twistjax as tj
from twistjax._models.applicability import applicability_of

pytestmark = pytest.mark.slow

CAR = tj.Vehicle(rotor_inertia=16.0, angular_frequency=3.0, amplitude=0.02)


def test_a_family_of_boxes_that_reach_past_the_front_wheel_or_stop_short(tmp_path):
    """All the mass is at the rotor, and the steering hardly turns. So it tips as the rotor nears the front wheel."""
    rng = np.random.default_rng(0)
    for beyond in (0.001, -0.03, 0.01):
        slide, length = rng.uniform(0.02, 0.04, 2)
        top = 0.4 - slide - length + beyond
        box = {"rotor_position": slide, "body_length": length}
        design = tj.maximize(tj.mean_speed, CAR, {"rotor_position": (0.1, top)}, uncertainty=box)
        assert design.parameters["rotor_position"] == pytest.approx(top)
        assert not applicability_of(design.orbit).tips_over
        tj.save(design, tmp_path / "design.nc")
        for each in (design, tj.load(tmp_path / "design.nc")):
            assert any("tips over" in text for text in each.warnings) == (beyond > 0)


def test_the_friction_that_a_box_needs_is_the_most_on_a_grid():
    car = CAR.replace(amplitude=0.6, half_track=1.0)
    box = {"rotor_position": 0.1, "body_length": 0.02}
    design = tj.maximize(
        lambda orbit: -orbit.system.rotor_position, car, {"rotor_position": (0.15, 0.2)}, uncertainty=box
    )
    builds = (
        car.replace(rotor_position=d, body_length=length)
        for d in np.linspace(0.05, 0.25, 9)
        for length in (0.58, 0.6, 0.62)
    )
    most = np.max([applicability_of(tj.symmetric_orbit(build))[:2] for build in builds], axis=0)
    found = [design._worst_applicability[name] for name in ("rear_friction", "front_friction")]
    np.testing.assert_allclose(found, most, rtol=1e-3)
    assert any(f"{most.max():.3g} or more" in text for text in design.warnings)
