import attrs
import numpy as np

from oe_framework import (
    Microscope,
    Reconstructor,
    phantom,
    read_particles,
)
from oe_framework.analysis.accuracy import map_error

C4 = Reconstructor(symmetry="C4", resolution_angstrom=14)


def score(volume, pair):
    return map_error(volume, truth=pair[0], homolog=pair[1], resolution_angstrom=17.0)


def test_raw_picks_are_centred_and_cleaned(tmp_path):
    pair = phantom("C4", box=28, voxel_size_angstrom=5.5, seed=1)
    wide = pair[0].resampled(34, 5.5), pair[1].resampled(34, 5.5)
    simulation = Microscope(snr=0.3, centring_error_angstrom=10, junk=0.25).simulate(
        wide[0], 2500, seed=2
    )
    simulation.save(tmp_path)
    picks = read_particles(tmp_path / "particles.star")
    found = C4.run(picks, wide[1])
    found.save(tmp_path / "out")
    kept, rows = read_particles(tmp_path / "out/recentred.star"), found.recentred.numbers
    real = ~simulation.is_junk[rows]
    assert real.mean() > 0.93 and real.sum() > 0.9 * (~simulation.is_junk).sum()
    assert np.array_equal(kept.images(), picks[rows].images())
    assert (
        np.median(
            np.linalg.norm(kept.origins_angstrom - simulation.origins_angstrom[rows], axis=1)[real]
        )
        < 3.5
    )
    assert score(found.map, wide).whole < 0.5
    left = attrs.evolve(C4, poses=False).run(picks, wide[1])
    assert left.recentred is None and any(
        "off-centre. For a better" in w for w in left.record["warnings"]
    )
