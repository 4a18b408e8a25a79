import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from oe_framework import Volume
from oe_framework.testing.strategies import generators


@given(generators(), st.tuples(*[st.integers(2, 12)] * 3), st.floats(0, 8))
def test_a_blur_multiplies_the_transform_by_a_gaussian(rng, shape, deviation):
    data = rng.standard_normal(shape)
    expected = fft.ifftn(ndimage.fourier_gaussian(fft.fftn(data), deviation / 2)).real
    np.testing.assert_allclose(Volume(data, 2.0).blurred(deviation).data, expected, atol=1e-10)
