"""A vehicle's motion as a moving picture."""

import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

import twistjax as tj
from tests.systems import Linear


def test_the_body_follows_the_path_into_a_gif_and_a_notebook(tmp_path):
    route = tj.path(tj.simulate(tj.Vehicle(), [0.0, 0.0, 0.0], 1))
    film = tj.plot.animation(route, tmp_path / "car.gif")
    with Image.open(tmp_path / "car.gif") as picture:
        assert picture.n_frames == 37
    (ax,) = film._fig.axes
    trail, body = (line.get_xydata() for line in ax.lines[:2])
    np.testing.assert_allclose(trail, np.column_stack([route.x, route.y]))
    joint = trail[-1] + 0.6 * np.array([np.cos(route.theta[-1]), np.sin(route.theta[-1])])
    assert np.nanmin(np.linalg.norm(body - joint, axis=1)) < 1e-12 and ax.get_xlabel() == "x [m]"
    assert film._repr_html_().count("data:image/png") == 37


def test_a_dimensionless_orbit_is_drawn_without_units(tmp_path):
    film = tj.plot.animation(tj.symmetric_orbit(tj.Twistcar()), tmp_path / "car.gif")
    assert film._fig.axes[0].get_xlabel() == "x"


def test_what_cannot_be_shown_or_written_is_refused(tmp_path):
    with pytest.raises(ValueError, match="must end in .gif"):
        tj.plot.animation(tj.symmetric_orbit(tj.Twistcar()), tmp_path / "car.png")
    with pytest.raises(ValueError, match="has failed"):
        tj.plot.animation(tj.symmetric_orbit(tj.Twistcar(amplitude=0.0), throw=False))
    with pytest.raises(TypeError, match="Vehicle"):
        tj.plot.animation(tj.simulate(Linear(2.0), jnp.zeros(2), 1))
