import numpy as np
import pytest
from example import (
    BLOBS,
    CTFS,
    SHIFTS,
    UIDS,
    assert_is_the_example,
    write_cs,
)

from oe_framework import InputError, read_particles


def test_a_cs_file_is_joined_with_its_passthrough_by_uid(folder):
    job = folder / "J3"
    job.mkdir()
    path = write_cs(job / "J3_particles.cs", {"uid": UIDS} | SHIFTS)
    with pytest.raises(InputError, match=r"no blob/path.*passthrough"):
        read_particles(path)
    write_cs(
        job / "J3_passthrough_particles.cs",
        {k: v[::-1] for k, v in ({"uid": UIDS} | BLOBS | CTFS).items()},
    )
    assert_is_the_example(read_particles(path))
    np.testing.assert_allclose(read_particles(path).ctf.defocus_angle_degrees, 90)


def test_a_multi_class_job_gives_each_particles_best_class(folder):
    shifts = np.array(SHIFTS["alignments2D/shift"])
    fields = {"uid": UIDS} | BLOBS | CTFS
    for number, chances in enumerate(np.array([[0.9, 0.2, 0.6], [0.1, 0.8, 0.4]])):
        prefix = f"alignments_class_{number}/"
        fields |= {
            prefix + "shift": np.where(chances[:, None] > 0.5, shifts, 99),
            prefix + "psize_A": [4.0] * 3,
        }
        fields[prefix + "class_posterior"] = chances
    assert_is_the_example(read_particles(write_cs(folder / "p.cs", fields)))
    assert read_particles(folder / "p.cs", classes=[2]).numbers.tolist() == [1]


def test_nothing_is_unpickled(folder):
    with pytest.raises(InputError, match="pickled"):
        read_particles(write_cs(folder / "p.cs", {"uid": np.array([{}], object)}))


STALE = np.full((3, 2), 9.0)
LEFTOVERS = {
    "refinement": {"alignments3D/shift": STALE},
    "ab initio": {"alignments_class_0/shift": STALE, "alignments_class_0/class_posterior": [1] * 3},
    "3D classes": {
        "alignments3D_multi/shift": np.stack([STALE] * 2, axis=1),
        "alignments3D_multi/class_posterior": [(1, 0)] * 3,
    },
}


def write_job(folder, passed=None):
    write_cs(folder / "J40_passthrough_particles.cs", {"uid": UIDS} | CTFS | (passed or {}))
    return write_cs(folder / "J40_particles.cs", {"uid": UIDS} | BLOBS | SHIFTS)


@pytest.mark.parametrize("earlier", LEFTOVERS)
def test_a_jobs_own_alignment_beats_what_it_passed_through(folder, earlier):
    assert_is_the_example(read_particles(write_job(folder, LEFTOVERS[earlier])))


def test_a_refinement_beats_a_classification_in_one_exported_file(folder):
    refined = {name.replace("2D", "3D"): values for name, values in SHIFTS.items()}
    fields = {"uid": UIDS} | BLOBS | CTFS | refined | LEFTOVERS["ab initio"]
    assert_is_the_example(read_particles(write_cs(folder / "p.cs", fields)))


def test_only_the_jobs_own_passthrough_is_used(folder):
    older = {"uid": UIDS} | CTFS | {"ctf/df1_A": [5e3] * 3}
    write_cs(folder / "J12_passthrough_particles.cs", older)
    write_cs(folder / "J40_passthrough_particles_class_2.cs", {"uid": UIDS[:0]})
    path = write_job(folder)
    assert_is_the_example(read_particles(path))
    write_cs(folder / "old_passthrough.cs", older)
    with pytest.raises(InputError, match=r"old_passthrough.cs give different values of ctf/df1_A"):
        read_particles(path)
    for name in ("old_passthrough.cs", "J40_passthrough_particles.cs"):
        (folder / name).unlink()
    with pytest.raises(InputError, match=r"J12_passthrough_particles.cs is another job's"):
        read_particles(path)


def test_a_passthrough_given_by_mistake_points_to_the_main_file(folder):
    write_job(folder)
    with pytest.raises(InputError, match=r"main file instead, such as J40_particles\.cs"):
        read_particles(folder / "J40_passthrough_particles.cs")


def test_a_group_file_gives_only_the_results_that_it_lists(folder):
    write_job(folder, LEFTOVERS["refinement"])
    files = {"blob": "particles", "alignments2D": "particles", "ctf": "passthrough_particles"}
    results = "".join(f"  {k}:\n    metafile: '>J40_{name}.cs'\n" for k, name in files.items())
    (folder / "J40.csg").write_text(f"group:\n  name: particles\nresults:\n{results}")
    assert_is_the_example(read_particles(folder / "J40.csg"))
    (folder / "J40_particles.cs").unlink()
    with pytest.raises(InputError, match=r"J40_particles\.cs that it names was not found"):
        read_particles(folder / "J40.csg")


def test_filaments_are_refused(folder):
    with pytest.raises(InputError, match="helical"):
        read_particles(write_job(folder, {"filament/filament_uid": UIDS}))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"blob/sign": [1, -1, 1]}, "blob/sign has both signs"),
        ({"ctf/anisomag": np.outer([0, 0.1, 0], [1, 0, 0, 1])}, "ctf/anisomag changes .* 10.0%"),
    ],
)
def test_joined_sets_that_disagree_are_refused_and_either_is_read(folder, fields, message):
    groups = {"uid": UIDS, "ctf/exp_group_id": [0, 1, 0]}
    path = write_cs(folder / "p.cs", groups | BLOBS | CTFS | fields)
    with pytest.raises(InputError, match=message):
        read_particles(path)
    assert len(read_particles(path, optics_groups=[1])) == 2


@pytest.mark.parametrize(
    ("stated", "aligned", "true_aligned"),
    [(2.0, 4.0, 6), (2.0, 0.0, 3), (0.0, 0.0, 3), (0.0, 1.0, 3)],
)
def test_shifts_in_pixels_follow_a_corrected_pixel_size(folder, stated, aligned, true_aligned):
    sizes = {"blob/psize_A": [stated] * 3, "alignments2D/psize_A": [aligned] * 3}
    path = write_cs(folder / "p.cs", {"uid": UIDS} | BLOBS | CTFS | SHIFTS | sizes)
    origins = read_particles(path, pixel_size_angstrom=3).origins_angstrom
    np.testing.assert_allclose(origins, true_aligned * np.array(SHIFTS["alignments2D/shift"]))
