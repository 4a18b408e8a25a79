from xml.etree import ElementTree

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from oe_framework.report.charts import charts, round_ticks


@given(st.integers(-1000, 0), st.integers(0, 1000), st.integers(-9, 9))
def test_a_few_even_ticks_span_the_values(low, high, power):
    low, high = low * 10.0**power, high * 10.0**power
    ticks = round_ticks(low, high)
    step = ticks[1] - ticks[0]
    assert 2 <= len(ticks) <= 9
    assert ticks[0] <= low + 1e-9 * step
    assert ticks[-1] >= high - 1e-9 * step
    np.testing.assert_allclose(np.diff(ticks), step)


def test_the_charts_are_well_formed_and_finite(result):
    drawn = charts(result.diagnostics, result.half_set_fsc, None)
    assert len(drawn) == 4 and all("Here" in words or "This one" in words for _, words in drawn)
    paths = [
        p.get("d") for svg, _ in drawn for p in ElementTree.fromstring(svg).findall(".//{*}path")
    ]
    assert sum(len(path) > 100 for path in paths) >= 6
    assert not any("nan" in path or "inf" in path for path in paths)
