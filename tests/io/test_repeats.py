import numpy as np
import pytest
from example import IMAGES, OPTICS, read
from helpers import star_text, write_raw_mrc

from oe_framework import InputError


def listed(folder, names, options=None, **columns):
    rows = {"ImageName": names, "DefocusU": [1e4] * len(names), "OpticsGroup": [1] * len(names)}
    return read(folder, star_text(optics=OPTICS, particles=rows | columns), **options or {})


def test_expanded_rows_count_once_and_fill_both_halves(folder):
    names = [f"{number}@a.mrcs" for number in (1, 2, 3, 4) for _ in range(4)]
    particles = listed(folder, names)
    assert particles.numbers.tolist() == [0, 4, 8, 12]
    assert particles.half_sets.tolist() == [0, 1, 0, 1]
    assert "12 rows repeat" in particles.warnings[0]
    assert listed(folder, names, {"first": 2}).numbers.tolist() == [0, 4]
    assert not listed(folder, names[::4], {"first": 2}).warnings


def test_one_stack_under_several_names_is_one_stack(folder):
    (folder / "link.mrcs").symlink_to(folder / "a.mrcs")
    names = ["1@a.mrcs", "1@./a.mrcs", "1@link.mrcs", f"1@{folder}/a.mrcs:mrcs", "2@>link.mrcs"]
    np.testing.assert_array_equal(listed(folder, names).images(), IMAGES[:2])


def test_two_stacks_are_never_taken_for_one_that_was_moved(folder):
    options = {"data_root": folder}
    assert len(listed(folder, ["1@grid1/a.mrcs", "2@./grid1/a.mrcs"], options)) == 2
    with pytest.raises(InputError, match=r"grid1/a\.mrcs and grid2/a\.mrcs would both"):
        listed(folder, ["1@grid1/a.mrcs", "2@grid2/a.mrcs"], options)


@pytest.mark.parametrize(("second", "count"), [(2 * IMAGES, 2), (IMAGES[::-1], 4)])
def test_picks_at_one_spot_are_copies_only_if_their_images_are(folder, second, count):
    write_raw_mrc(folder / "b.mrcs", second, 2.0)
    names = ["1@a.mrcs", "2@a.mrcs", "1@b.mrcs", "2@b.mrcs"]
    spots = {"MicrographName": "mmmm", "CoordinateX": [1, 2, 1, 2], "CoordinateY": [5] * 4}
    assert len(listed(folder, names, **spots)) == count


@pytest.mark.parametrize("is_again", [True, False])
def test_a_particle_that_was_picked_again_a_pixel_away_is_pointed_out(folder, rng, is_again):
    areas = rng.standard_normal((2, 10, 19, 19), np.float32)
    images = np.concatenate([areas[0, :, :17, :17], areas[1 - is_again, :, 1:18, 2:]])
    write_raw_mrc(folder / "a.mrcs", images, 2.0)
    again, x = np.arange(20) // 10, np.arange(20) % 10 * 85
    spots = {"MicrographName": "m" * 20, "CoordinateX": x + 2 * again, "CoordinateY": again}
    warnings = listed(folder, [f"{row + 1}@a.mrcs" for row in range(20)], **spots).warnings
    assert ["50% of the picks are duplicates" in text for text in warnings] == [True] * is_again


def test_exact_copies_do_not_hide_the_shifted_ones(folder, rng):
    images = rng.standard_normal((10, 17, 17), np.float32)
    write_raw_mrc(folder / "a.mrcs", np.concatenate([images, images, np.roll(images, 1, 2)]), 2.0)
    row = np.arange(30)
    spots = {"MicrographName": row % 10, "CoordinateX": row // 20, "CoordinateY": 0 * row}
    particles = listed(folder, [f"{number + 1}@a.mrcs" for number in row], **spots)
    assert len(particles) == 20 and "50% of the picks are duplicates" in particles.warnings[0]


def test_the_half_sets_come_from_the_file(folder):
    names = [f"{number}@a.mrcs" for number in (1, 2, 3, 4)]
    assert listed(folder, names, RandomSubset=[2, 2, 2, 1]).half_sets.tolist() == [1, 1, 1, 0]
    write_raw_mrc(folder / "a.mrcs", np.tile(IMAGES, (5, 1, 1)), 2.0)
    names = [f"{number + 1}@a.mrcs" for number in range(20)]
    halves = listed(folder, names, MicrographName=np.arange(20) // 2).half_sets
    assert halves.sum() == 10
    assert (halves[::2] == halves[1::2]).all()
