"""`analyze` from Python, and subclasses with physics of their own."""

import dataclasses
import json

import equinox as eqx
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.families import WHOLE, not_in_the_sample
from tests.oracles import REFERENCE
from twistjax._study import report


class Sprung(tj.Vehicle):
    """With a spring and a damper in the joint."""

    stiffness: float = 0.001
    damping: float = 0.001
    angles = ()

    def potential_energy(self, q):
        return self.stiffness * q[3] ** 2 / 2

    def dissipation(self, q, dq):
        return super().dissipation(q, dq) + self.damping * dq[3] ** 2 / 2


# From a Newton-Euler model in SciPy, in rad/s. The plain vehicle's is 1.5105.
SPRUNG_PITCHFORK = 1.48333628


@pytest.mark.slow
@not_in_the_sample
def test_a_subclass_is_analysed_with_its_own_physics(tmp_path):
    analysis = tj.analyze(Sprung())
    summary = analysis.summary
    assert summary["pitchfork"]["angular_frequency"] == pytest.approx(SPRUNG_PITCHFORK, abs=1e-8)
    assert abs(summary["mean_speed"] / REFERENCE["vehicle_symmetric_orbit"]["cases"][0]["mean_speed"] - 1) > 1e-4
    assert repr(analysis).startswith(f"The vehicle runs straight, at {summary['mean_speed']:.4g} m/s.")
    assert "<strong>The vehicle runs straight" in analysis._repr_html_()

    findings = analysis._findings
    impulses = findings.path.peak | dict.fromkeys(["torque", "rear_lateral_force"], jnp.inf)  # as at a drive's corner
    findings = dataclasses.replace(findings, path=dataclasses.replace(findings.path, peak=impulses))
    assert report.page(findings, "Python", {}).count("unbounded") == 2

    table = tj.sensitivities(Sprung())
    assert table.pitchfork.attrs["value"] == pytest.approx(SPRUNG_PITCHFORK, abs=1e-8)
    assert table.pitchfork.sel(parameter="stiffness") == pytest.approx(
        summary["sensitivities"]["pitchfork"]["stiffness"]
    )
    # A change of the unit of time, which holds only if the spring and the damper are in every derivative.
    hertz = {"rolling_resistance": 1, "angular_frequency": 1, "stiffness": 2, "damping": 1}
    total = sum(power * table.sel(parameter=name).to_dataarray().values for name, power in hertz.items())
    assert_allclose(total, [1, 3, 1, 1], atol=1e-7)
    assert table.pitchfork.sel(parameter="stiffness") < -1e-3

    fold = summary["fold"]["angular_frequency"]
    if WHOLE:  # it compiles the search for a fold again, in SI units
        assert tj.bistability_margin()(analysis.orbit) == pytest.approx(1.72 / fold - 1, abs=1e-8)
    assert abs(fold - REFERENCE["bifurcations"]["fold_omega"] / 4) > 1e-3

    analysis.write(tmp_path / "out")
    assert json.loads((tmp_path / "out" / "summary.json").read_text()) == summary
    assert len(list(tmp_path.glob("out/[!.]*"))) == 12 and "stiffness" in (tmp_path / "out/report.html").read_text()
    assert eqx.tree_equal(tj.load(tmp_path / "out" / "diagram.nc").system.vehicle, Sprung())


def test_what_cannot_use_a_subclass_s_physics_refuses_it_by_name():
    class Drifting(tj.Twistcar):
        def vector_field(self, t, state):
            return super().vector_field(t, state) + jnp.array([0, 0, 0.01])

    class Mute(tj.Vehicle):
        vector_field, outputs = (lambda self, t, state: -state), (lambda self, t, state: {})

    with pytest.raises(ValueError, match="Sprung has its own potential_energy, dissipation"):
        Sprung().reduced()
    with pytest.raises(TypeError, match="Drifting has its own vector_field"):
        tj.asymptotics.mean_speed(Drifting())
    with pytest.raises(ValueError, match="Mute lacks power"):
        tj.analyze(Mute())
    with pytest.raises(TypeError, match="needs a Vehicle of any kind, not Twistcar"):
        tj.analyze(tj.Twistcar())


def test_a_subclass_that_only_adds_defaults_and_helpers_is_still_reduced():
    class Long(tj.Vehicle):
        body_length: float = 1.2
        wheelbase = property(lambda self: self.body_length - self.steering_length)

    assert eqx.tree_equal(Long().reduced(), tj.Vehicle(body_length=1.2).reduced())
