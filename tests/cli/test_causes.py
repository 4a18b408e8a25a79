"""A message names the true cause."""

import gzip
import io
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from example import TEXT, read
from molecules import ASSEMBLY, ATOMS

from oe_framework import InputError, read_homolog
from oe_framework.io import assemblies
from oe_framework.simulation import Microscope

MODELS = {
    "BinaryCIF": b"\x83\xa7encoder\xa1x\xa7version\xa10\xaadataBlocks\x91\x82\0\0\0",
    "MMTF": b"\xde\0\x26\xabmmtfVersion\xa31.0",
    "PDBML": b'<?xml version="1.0"?>\n<PDBx:datablock datablockName="1ABC">',
    "mmJSON": b'{"data_1ABC": {}}',
    "MOL2": b"# made by hand\n@<TRIPOS>MOLECULE\n",
    "SDF": b"name\n\n\n  9  8  0     0  0  0  0  0  0999 V2000\n",
    "GROMACS": b"title\n    1\n    1LEU      N    1   1.234   2.345  -3.456\n",
    "FASTA": b">chain A\nMKTAYIAKQRQISFVK\n",
    "MTZ": b"MTZ \1\0\0\0" + bytes(80),
    "X-PLOR": b"\n       1 !NTITLE\nREMARKS\nZYX\n",
    "PyMOL": pickle.dumps({"names": []}, 2),
}


def spider(order):
    header = np.zeros(256, f"{order}f4")
    header[[0, 1, 4, 11, 12, 21, 22]] = 1, 16, 1, 16, 16, 1024, 64
    return header.tobytes() * 2


def array():
    np.save(buffer := io.BytesIO(), np.ones((4, 17, 17)))
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", MODELS)
def test_another_format_of_homolog_is_named(tmp_path, name, pack):
    (tmp_path / "m").write_bytes(pack(MODELS[name]))
    with pytest.raises(InputError, match=f"m: this is .*{name}"):
        read_homolog(tmp_path / "m")


@pytest.mark.parametrize(
    ("file", "contents", "name"),
    [
        ("a.mrcs", spider("<"), "SPIDER"),
        ("a.mrcs", spider(">"), "SPIDER"),
        ("a.mrcs", b"\x89HDF\r\n\x1a\n" + bytes(2000), "HDF5"),
        ("a.mrcs", b"II*\0" + bytes(2000), "TIFF"),
        ("a.mrcs", array(), "NumPy"),
        ("a.mrcs", b"", "empty"),
        ("a.hed", np.int32([1, 3, 0, 1] + [0] * 252).tobytes(), "IMAGIC"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_of_stack_is_named(tmp_path, file, contents, name):
    (tmp_path / file).write_bytes(contents)
    with pytest.raises(InputError, match=f"{file}: this is .*{name}"):
        read(tmp_path, TEXT.replace("a.mrcs", file))


def test_too_many_images_are_blamed_on_their_count(oe, tmp_path, monkeypatch):
    status, _, error = oe("simulate", "-n", 10**13, "-o", tmp_path)
    assert status == 2 and f"-n {10**13} needs" in error

    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(Microscope, "simulate", exhausted)
    status, _, error = oe("simulate", "--box", 16, "-n", 5, "-o", tmp_path)
    assert status == 2 and "a smaller -n" in error and "--resolution" not in error


def test_too_large_an_assembly_is_blamed_on_the_assembly(oe, data, tmp_path, monkeypatch):
    (tmp_path / "m.pdb").write_text(ASSEMBLY.replace(" 200.0", "4000.0") + ATOMS)
    call = "reconstruct", data / "particles.star", tmp_path / "m.pdb", "-o", tmp_path / "out"
    for limit, cause in ((1e12, "Å across"), (1e3, "its assembly has 6 atoms")):
        monkeypatch.setattr(assemblies, "memory_limit", lambda limit=limit: limit)
        status, _, error = oe(*call)
        last = error.splitlines()[-1]
        assert status == 2 and cause in last and "--assembly" in last


def test_the_fsc_of_our_own_half_maps_comes_with_a_warning(oe, tmp_path):
    stored = Path(__file__).parents[1] / "stored/run_523f4a4/run"
    halves = [stored / f"half_{number}.mrc" for number in (1, 2)]
    assert "share the homolog" in oe("fsc", *halves)[2]
    renamed = [shutil.copy(half, tmp_path / name) for half, name in zip(halves, "ab", strict=True)]
    assert "share the homolog" in oe("fsc", *renamed)[2]
    (tmp_path / "b").write_bytes(halves[1].read_bytes().replace(b"oe_framework", b"another one "))
    assert not oe("fsc", *renamed)[2]
