import gzip
import itertools

import gemmi
import mrcfile
import numpy as np
import pytest
from helpers import blobs, gap, write_raw_mrc
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from oe_framework import InputError, Volume, read_homolog, write_map
from oe_framework.testing.strategies import generators

DATA = np.random.default_rng(0).standard_normal((6, 8, 10)).astype(np.float32)


@pytest.mark.parametrize("axes", list(itertools.permutations((1, 2, 3))))
def test_any_axis_order(tmp_path, axes):
    stored = np.ascontiguousarray(DATA.transpose([3 - axis for axis in axes[::-1]]))
    starts = dict(
        zip(
            ("nxstart", "nystart", "nzstart"),
            ([-1, -2, -3][axis - 1] for axis in axes),
            strict=True,
        )
    )
    header = dict(zip(("mapc", "mapr", "maps"), axes, strict=True)) | {
        "mx": 10,
        "my": 8,
        "mz": 6,
        "cella": (20, 16, 12),
    }
    volume = read_homolog(write_raw_mrc(tmp_path / "m.map", stored, **header, **starts))
    np.testing.assert_array_equal(volume.data, DATA)
    assert volume.voxel_size_angstrom == 2
    np.testing.assert_allclose(volume.middle(), [8, 4, 0])


def test_anisotropic_voxels_become_cubic(tmp_path):
    fine = blobs([(6, -3, 9)], 64, 1.5, 5.0).data
    volume = read_homolog(
        write_raw_mrc(tmp_path / "m.mrc", np.float32(fine[::2, :, ::2]), (3.0, 1.5, 3.0))
    )
    assert volume.voxel_size_angstrom == 3
    assert gap(volume.data, fine[::2, ::2, ::2]) < 1e-3


@given(generators(), st.tuples(*[st.integers(4, 9)] * 3), st.floats(0.5, 9), st.booleans())
def test_maps_survive_a_round_trip(tmp_path, rng, shape, voxel, packed):
    path, volume = (
        tmp_path / "m.mrc",
        Volume(rng.standard_normal(shape), voxel, middle_angstrom=rng.uniform(-99, 99, 3)),
    )
    write_map(path, volume, overwrite=True)
    assert mrcfile.validate(path)
    if packed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    found = read_homolog(path)
    np.testing.assert_allclose(found.data, volume.data, atol=1e-6)
    np.testing.assert_allclose(
        [found.voxel_size_angstrom, *found.middle()], [voxel, *volume.middle()], atol=1e-4
    )


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"cella": (0, 0, 0)}, "--homolog-voxel-size"),
        ({"cellb": (90, 94, 90)}, "skewed"),
        ({"mode": 4}, "mode 4"),
        ({"nz": 2000, "ny": 2000, "nx": 2000}, "past the limit"),
        ({"nz": 1000}, "cut short"),
        ({"nz": 1}, "3D map"),
        ({"mapc": 2}, "axis order"),
    ],
)
def test_bad_headers_are_refused(tmp_path, header, message):
    with pytest.raises(InputError, match=rf"m\.mrc.*{message}"):
        read_homolog(write_raw_mrc(tmp_path / "m.mrc", DATA, **header))


def atom(serial, chain, residue, x, y, z, b=90.0):
    place = f"{x:8.3f}{y:8.3f}{z:8.3f}"
    return f"ATOM  {serial:5}  CA  ALA {chain}{residue:4}    {place}  1.00{b:6.2f}           C\n"


ATOMS = atom(1, "A", 1, 110, 0, 5) + atom(2, "A", 2, 120, 0, 5, 30) + atom(3, "B", 1, 110, 10, 5)
ASSEMBLY = """\
REMARK 350 BIOMOLECULE: 1
REMARK 350 APPLY THE FOLLOWING TO CHAINS: A,
REMARK 350 B
REMARK 350   BIOMT1   1  1.000000  0.000000  0.000000        0.00000
REMARK 350   BIOMT2   1  0.000000  1.000000  0.000000        0.00000
REMARK 350   BIOMT3   1  0.000000  0.000000  1.000000        0.00000
REMARK 350   BIOMT1   2 -1.000000  0.000000  0.000000      200.00000
REMARK 350   BIOMT2   2  0.000000 -1.000000  0.000000        0.00000
REMARK 350   BIOMT3   2  0.000000  0.000000  1.000000        0.00000
"""


def atoms_seen(volume):
    labels, count = ndimage.label(volume.data > 0.2 * volume.data.max())
    centres = np.array(ndimage.center_of_mass(volume.data, labels, range(1, count + 1)))
    places = (centres - len(volume.data) // 2)[
        :, ::-1
    ] * volume.voxel_size_angstrom + volume.middle()
    return {(round(x), round(y)) for x, y, _ in places}


@pytest.mark.parametrize("form", ["pdb", "cif", "pdb.gz"])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {(110, 0), (120, 0), (110, 10), (90, 0), (80, 0), (90, -10)}),
        ({"assembly": "none"}, {(110, 0), (120, 0), (110, 10)}),
        ({"omit": ["B"]}, {(110, 0), (120, 0), (90, 0), (80, 0)}),
        ({"omit": ["*:1-1"]}, {(120, 0), (80, 0)}),
        ({"min_plddt": 70}, {(110, 0), (110, 10), (90, 0), (90, -10)}),
    ],
)
def test_models_become_their_assemblys_density(tmp_path, form, options, expected):
    text = ASSEMBLY + ATOMS
    if form == "cif":
        structure = gemmi.read_pdb_string(text.replace("A,\nREMARK 350 B", "A, B"))
        structure.setup_entities()
        text = structure.make_mmcif_document().as_string()
    path = tmp_path / f"m.{form}"
    path.write_bytes(gzip.compress(text.encode()) if form.endswith("gz") else text.encode())
    assert atoms_seen(read_homolog(path, **options)) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"omit": ["Z"]}, "matches nothing. Its chains are A, B"),
        ({"assembly": "7"}, "one of: 1, none"),
        ({"omit": ["*"]}, "no atoms are left"),
    ],
)
def test_choices_that_do_not_exist_are_refused(tmp_path, options, message):
    (tmp_path / "m.pdb").write_text(ASSEMBLY + ATOMS)
    with pytest.raises(InputError, match=message):
        read_homolog(tmp_path / "m.pdb", **options)


@settings(max_examples=300)
@given(st.sampled_from(["m.mrc", "m.pdb"]), st.floats(0, 1), st.binary(max_size=4), st.booleans())
def test_garbled_files_give_our_error_and_no_other(tmp_path, name, place, noise, cut):
    write_raw_mrc(tmp_path / "m.mrc", DATA, 2.0)
    (tmp_path / "m.pdb").write_text(ASSEMBLY + ATOMS)
    raw = (tmp_path / name).read_bytes()
    at = int(place * (220 if name == "m.mrc" else len(raw)))
    (tmp_path / name).write_bytes(raw[:at] + noise + (b"" if cut else raw[at + len(noise) :]))
    try:
        volume = read_homolog(tmp_path / name)
    except InputError as error:
        assert name in str(error)
    else:
        assert np.isfinite(volume.data).all()
