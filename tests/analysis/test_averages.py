import attrs
import numpy as np
import pytest
from helpers import gap

from oe_framework import Microscope, Particles, Symmetry
from oe_framework.analysis.averages import averages
from oe_framework.data.sorting import ParticleClass, Sorted
from oe_framework.report import stills
from oe_framework.simulation.microscope import project


def sorted_truly(molecule, count, contrast=1, **conditions):
    simulation = Microscope(centring_error_angstrom=6, **conditions).simulate(molecule, count)
    particles = Particles.from_array(
        contrast * simulation.particles().images(),
        pixel_size_angstrom=molecule.voxel_size_angstrom,
        ctf=simulation.ctf,
        origins_angstrom=simulation.origins_angstrom,
    )
    return Sorted(
        particles=particles,
        angles_degrees=simulation.angles_degrees,
        classes=np.where(simulation.is_junk, ParticleClass.NEITHER, ParticleClass.DIFFERENT),
    )


def drawn(pictures):
    return sum(map(len, pictures.rows.values()))


def unit(image):
    return (image - image.mean()) / image.std()


@pytest.mark.parametrize(("group", "contrast"), [("C4", 1), ("C1", -1)])
def test_averages_look_like_the_molecule_and_less_like_the_homolog(pair, group, contrast):
    molecule, homolog = (each.resampled(32, 28 * 5.5 / 32) for each in pair)
    sample = sorted_truly(pair[0], 1200, contrast, snr=2, junk=0.1, defocus_angstrom=(2e4, 6e4))
    found = averages(sample, homolog, molecule, Symmetry(group))
    assert len(found.views) >= 3
    for view in found.views:
        error = gap(unit(view.particles), unit(view.map))
        assert error < 0.2 and error < 0.7 * gap(unit(view.particles), unit(view.homolog))
    assert len(found.kept) == len(found.dropped) == 10
    assert found.view_density.min() > 0.3
    assert np.vdot(found.kept.mean(axis=0), project(molecule, np.zeros((1, 3)))[0]) > 0
    assert drawn(stills.common_views(found, 60)) == 3 * len(found.views)
    assert drawn(stills.picks(found)) == 20


@pytest.mark.parametrize("kind", [ParticleClass.LIKE_HOMOLOG, ParticleClass.NEITHER])
def test_a_handful_of_picks_of_one_kind_gives_a_strip_and_no_average(pair, kind):
    sample = attrs.evolve(sorted_truly(pair[0], 4), classes=np.full(4, kind))
    found = averages(sample, pair[1], pair[0], Symmetry("C4"))
    assert stills.common_views(found, 60) is None and drawn(stills.picks(found)) == 4
