"""The rows and columns of a CSV file."""

import csv

import jax.numpy as jnp
import pytest

import twistjax as tj


class Thermostat(tj.ForcedSystem):
    point: float = 1.0

    state_names = ("x",)
    period = 2 * jnp.pi

    def vector_field(self, t, state):
        return self.point + jnp.cos(t) - state


def test_a_swept_parameter_may_have_the_name_of_a_section_s_axis(tmp_path):
    tj.save(tj.sweep(Thermostat(), {"point": [1.0, 2.0, 3.0]}), tmp_path / "cells.csv")
    rows = list(csv.DictReader((tmp_path / "cells.csv").read_text().splitlines()))
    assert [float(row["point"]) for row in rows] == [1, 2, 3]
    assert [float(row["mean_x"]) for row in rows] == pytest.approx([1, 2, 3])
