"""The report says first what matters, and its figures can be read."""

import numpy as np
import pytest
from matplotlib.colors import to_hex

import twistjax as tj
from tests.oracles import REFERENCE
from twistjax._study import figures
from twistjax._study.wording import Boundary, nearness

PHONE = 388  # pixels across a figure, on a screen of 420


@pytest.fixture(scope="module")
def analysis():
    return tj.analyze(tj.Vehicle())


def shown_axes(figure):
    figure.draw_without_rendering()
    every = [each for ax in figure.axes for each in (ax, *ax.child_axes)]
    return [axis for ax in every for axis in (ax.xaxis, ax.yaxis) if axis.get_visible() and axis.get_label_text()]


@pytest.mark.slow
def test_the_verdict_says_at_once_how_near_the_fold_is(analysis):
    fold = REFERENCE["bifurcations"]["fold_omega"] / 4
    assert f"only {1.72 / fold - 1:.1%} above a fold at {fold:.4g} rad/s" in analysis.verdict.splitlines()[1]
    assert not nearness(tj.Vehicle(angular_frequency=1.9), [Boundary("fold", "angular_frequency", fold, "")])


@pytest.mark.slow
def test_each_figure_has_si_axes_and_text_that_a_phone_can_show(analysis):
    for name, (draw, _) in figures.of_a_study(analysis._findings).items():
        figure = draw(analysis._findings)
        axes = shown_axes(figure)
        assert axes and not [axis for axis in axes if "[–]" in axis.get_label_text()]
        assert min(axis.label.get_fontsize() for axis in axes) / 72 * PHONE / figure.get_figwidth() >= 11
        for axis in axes if name == "diagram" else ():
            if "rad/s" in axis.get_label_text():
                assert np.allclose(axis.get_view_interval(), np.array(analysis.diagram.bounds) / 4)


@pytest.mark.parametrize("bounds", [(4, 8), (7, 8)])
def test_a_diagram_s_legend_has_the_lines_that_are_drawn_and_no_others(bounds):
    figure = figures.diagram(tj.bifurcation_diagram(tj.Twistcar(omega=7.5), "omega", bounds, depth=1))
    style = lambda line: (to_hex(line.get_color()), line.get_linestyle(), line.get_marker())
    drawn = {style(line) for line in figure.axes[0].lines if len(line.get_xdata())}
    assert {style(line) for line in figure.legends[0].legend_handles} == drawn
    assert np.ptp(figure.axes[0].get_ylim()) > 1e-3  # above the fold, the mean steering angle is zero


@pytest.mark.slow
def test_analyze_names_a_singular_posture():
    assert "close to a singular posture" in tj.analyze(tj.vehicles.RollingSnake(amplitude=1.13)).verdict
    with pytest.raises(tj.SolveError, match="would jam or skid there. To keep clear of it, lower amplitude"):
        tj.analyze(tj.vehicles.RollingSnake(amplitude=1.3))
