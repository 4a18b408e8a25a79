import numpy as np
import pytest

from oe_framework.model.amplitudes import Amplitudes, fit_two_levels


def amplitudes(occupancy, deviation, seed, stated=None):
    """Those of a difference that is known only as its mean over the particles."""
    rng = np.random.default_rng(seed)
    values = ((rng.random(1500) < occupancy) + rng.normal(0, deviation, 1500)) / occupancy
    return Amplitudes(values, np.full(1500, ((stated or deviation) / occupancy) ** 2))


@pytest.mark.parametrize("occupancy", [0.15, 0.4, 0.8])
def test_the_share_and_the_strength_are_found(occupancy):
    for seed in range(4):
        found = fit_two_levels(amplitudes(occupancy, 0.25, seed), most_amplitude=1.5 / occupancy)
        assert (
            found.is_shown
            and found.occupancy.low
            <= occupancy
            <= found.occupancy.high
            < found.occupancy.low + 0.15
        )
        assert found.amplitude * occupancy == pytest.approx(1, abs=0.08)


def test_noise_beyond_what_is_stated_is_not_two_states():
    for seed in range(4):
        found = fit_two_levels(amplitudes(1.0, 0.5, seed, stated=0.3), most_amplitude=1.5)
        assert not found.is_shown and found.occupancy.value == found.occupancy.high == 1


def test_images_too_faint_to_tell_give_a_wide_interval():
    found = fit_two_levels(amplitudes(0.5, 2.0, 0), most_amplitude=3)
    assert not found.is_shown and found.occupancy.low < 0.5
