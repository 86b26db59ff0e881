"""The colours of a map."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rbsm_opt.report.labels import number
from rbsm_opt.report.maps import ZERO, classes_of

VALUES = st.lists(
    st.sampled_from([0.0, 500.0, np.inf]) | st.floats(-1e6, 1e6).map(lambda x: float(f"{round(x, 9):.4g}")),
    min_size=1,
)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(VALUES, st.booleans())
def test_every_value_lies_in_the_range_that_the_legend_gives_its_colour(values, signed):
    classes = classes_of(np.array([*values, np.nan]), signed)
    names = dict(classes.legend)
    assert names.pop(classes.colour(np.nan)) == "no value"
    assert len(names) == len(classes.colours) == len({classes.colour(value) for value in values})
    for value in values:
        ends = [
            float(end.replace(",", "").replace("∞", "inf"))
            for end in names[classes.colour(value)].split(" to ")
        ]
        assert number(value) in names[classes.colour(value)].split(" to ") or ends[0] <= value <= ends[-1]
        assert (classes.colour(value) == ZERO) == (signed and value == 0)


def test_one_extreme_zone_does_not_wash_out_the_rest():
    values = np.append(np.random.default_rng(0).lognormal(size=699), 1e9)
    classes = classes_of(values, signed=False)
    _, sizes = np.unique([classes.colour(value) for value in values], return_counts=True)
    assert len(sizes) == 7
    assert 15 <= sizes.min() <= sizes.max() <= 175


def test_the_last_year_of_a_growing_city_does_not_crowd_into_the_darkest_class():
    years = np.outer([0.1, 0.4, 0.7, 1.0], np.random.default_rng(0).lognormal(sigma=0.4, size=1000))
    classes = classes_of(years, signed=True)
    _, sizes = np.unique([classes.colour(value) for value in years[-1]], return_counts=True)
    assert sizes.max() < 270
    assert 20 < (years[-1] >= classes.breaks[-1]).sum() < 80


def test_zeros_have_a_class_of_their_own_and_few_values_are_named_one_by_one():
    legend = classes_of(np.array([0.0] * 50 + [500.0] * 5), signed=True).legend
    assert [name for _, name in legend] == ["500", "0"]
    legend = classes_of(np.array([0.0] * 500 + list(range(1, 61))), signed=False).legend
    assert (legend[-1][1], len(legend)) == ("0", 7)
