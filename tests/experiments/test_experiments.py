import numpy as np
import pytest

from oe_framework import AnisotropicTwicing, LeastSquares
from oe_framework.experiments import bias_variance, cat


def test_the_batched_gains_are_the_estimators_own(rng):
    values = np.sort(rng.uniform(1, 3, 10))[::-1]
    factor, homolog = np.diag(values), rng.standard_normal((10, 10))
    step = LeastSquares().estimate(factor, homolog) - homolog
    gain = bias_variance.gains(values**2)["anisotropic twicing"]
    np.testing.assert_allclose(
        homolog + gain[:, None] * step, AnisotropicTwicing().estimate(factor, homolog), atol=1e-9
    )


def test_the_theorem_as_printed_is_biased():
    results = bias_variance.measure(4000)
    assert (
        results["anisotropic twicing"][0, 0] < 0.05 < 0.1 < results["the theorem as printed"][0, 0]
    )


def test_twicing_restores_more_of_the_tail():
    plain, twiced = (int(row[1].rstrip("%")) for row in cat.run(64).table[1:])
    assert 30 < plain < 60 and twiced == pytest.approx(2 * plain, abs=2)


@pytest.mark.parametrize("name", ["mickey", "views"])
def test_the_experiments_on_maps_run(oe, tmp_path, name):
    status, out, _ = oe("reproduce", name, "-n", 1500, "-o", tmp_path)
    assert status == 0 and "local-fit" in out and "the paper" in out
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_trpv1_asks_for_its_files(oe, tmp_path):
    status, _, error = oe("reproduce", "trpv1", "-o", tmp_path)
    assert status == 2 and "--molecule" in error
