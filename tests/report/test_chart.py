import numpy as np
import pytest

from ems.report.chart import Axis, Mark, Trace, chart, stacked

AXIS = Axis("Time", ["first", "second"], [(1, "noon")])


def line(*values, mark=Mark.STEPS):
    return [Trace("line", "ink", mark, np.array(values, dtype=float))]


def test_layers_stack_in_the_drawing_but_read_as_their_own_values():
    layers = [("low", "grid", np.array([20.0, 40.0])), ("high", "load", np.array([80.0, 10.0]))]
    drawn = chart(AXIS, "kW", stacked(layers))
    # On a scale from 0 to 100, the top layer runs along 100 and 50, and back along 40 and 20.
    assert drawn.shapes[1].path == "M0 0V0H500V500H1000V600H500V800H0Z"
    assert drawn.readings["rows"][1]["values"] == ["80.0", "10.0"]


def test_a_logarithmic_scale_spaces_decades_evenly_and_puts_zero_at_the_foot():
    drawn = chart(AXIS, "kW", line(10, 1, 0.1, 0, mark=Mark.CURVE), logarithmic=True)
    assert [tick.label for tick in drawn.y_ticks] == ["100", "10", "1", "0.1"]
    assert drawn.shapes[0].path == "M250.0 333L500.0 667L750.0 1000L1000.0 1000h0"


def test_a_limit_is_on_the_scale_even_far_from_the_values():
    drawn = chart(AXIS, "pu", line(1, 1), limits=[(0.9, "limit")])
    assert drawn.limits[0].percent == 100


@pytest.mark.parametrize("values", [(0, 0), (-3, -3), (0.2, 0.2 + 1e-12), (-0.004, 0.3), (1e7, 3e7)])
def test_any_values_get_distinct_tick_labels(values):
    labels = [tick.label for tick in chart(AXIS, "kW", line(*values)).y_ticks]
    assert 3 <= len(labels) == len(set(labels)) <= 9
