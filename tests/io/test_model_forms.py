"""One molecule, as many programs write it, always gives one density."""

import re
import textwrap

import numpy as np
import pytest
from helpers import gap
from molecules import atoms_seen

from oe_framework import InputError, read_homolog

LEUCINE = "N", "CA", "C", "O", "CB", "CG", "CD1", "CD2"
QUARTERS = [np.linalg.matrix_power([(0, -1, 0), (1, 0, 0), (0, 0, 1)], n) for n in range(4)]
CENTRES = np.array([(14, 0, 0), (20, 6, 5)])
SUBUNIT = (CENTRES[:, None] + np.random.default_rng(0).normal(0, 0.5, (2, 8, 3))).round(3)


def line(name, residue, chain, number, place, b=90.0, location=" "):
    x, y, z = place
    return (
        f"ATOM      1  {name:3}{location}{residue:4}{chain}{number:4}    "
        f"{x:8.3f}{y:8.3f}{z:8.3f}  1.00{b:6.2f}           {name[0]}\n"
    )


def atoms(copy):
    for number, places in enumerate(SUBUNIT @ QUARTERS[copy].T, start=1):
        yield from ((name, number, place) for name, place in zip(LEUCINE, places, strict=True))


def pdb(chains="ABCD", end="TER\n", **options):
    return "".join(
        "".join(line(name, "LEU", chain, n, place, **options) for name, n, place in atoms(copy))
        + end
        for copy, chain in enumerate(chains)
    )


def loop(category, columns, rows):
    labels = [f"_{category}.{column}" for column in columns]
    return "\n".join(["loop_", *labels, *(" ".join(map(str, row)) for row in rows), ""])


def sparse_sites(chains="ABCD"):
    columns = "label_atom_id label_comp_id label_asym_id label_seq_id Cartn_x Cartn_y Cartn_z"
    rows = [(a, "LEU", c, n, *place) for at, c in enumerate(chains) for a, n, place in atoms(at)]
    return loop("atom_site", columns.split(), rows)


def assembled(expression):
    cells = [f"matrix[{i}][{j}]" for i in "123" for j in "123"] + [f"vector[{i}]" for i in "123"]
    operators = [(n + 1, *turn.ravel(), 0, 0, 0) for n, turn in enumerate(QUARTERS)]
    rule = ["assembly_id", "oper_expression", "asym_id_list"], [(1, f"'{expression}'", "A")]
    return (
        f"data_m\n{loop('pdbx_struct_assembly_gen', *rule)}"
        f"{loop('pdbx_struct_oper_list', ['id', *cells], operators)}{sparse_sites('A')}"
    )


def around(name, residue, count=40):
    places = np.random.default_rng(1).uniform(-30, 30, (count, 3))
    return "".join(line(name, residue, "W", at + 1, place) for at, place in enumerate(places))


def biomt(chains, turns=QUARTERS):
    rows = [
        f"  BIOMT{axis}{number:4}{x:10.6f}{y:10.6f}{z:10.6f}{0:15.5f}"
        for number, turn in enumerate(turns, start=1)
        for axis, (x, y, z) in enumerate(turn, start=1)
    ]
    heading = "BIOMOLECULE: 1", f"APPLY THE FOLLOWING TO CHAINS: {', '.join(chains)}"
    return "".join(f"REMARK 350 {row}\n" for row in (*heading, *rows))


MTRIX = "".join(
    f"MTRIX{axis}{number:4}{x:10.6f}{y:10.6f}{z:10.6f}{0:15.5f}\n"
    for number, turn in enumerate(QUARTERS[1:], start=2)
    for axis, (x, y, z) in enumerate(turn, start=1)
)
FIRST, SECOND = ("".join(pdb("A").splitlines(True)[at : at + 8]) + "END\n" for at in (0, 8))


def padded(text):
    for name in ("N", "CA", "O", "HG", "LEU", "HOH"):
        text = re.sub(rf"(?<!\S){name} ", f"' {name:3}' ", text)
    return text


def without_elements(text):
    return "\n".join(row[:12] + f"{row[12:16].strip():4}" + row[16:66] for row in text.split("\n"))


FORMS = {
    "one chain name": pdb("AAAA"),
    "one chain name and no TER": pdb("AAAA", end=""),
    "joined files": pdb("AAAA", end="END\n"),
    "a MODEL for each copy": "MODEL        1\n" + pdb("AAAA", end="ENDMDL\nMODEL        2\n"),
    "MODELs that are alternatives": f"MODEL        1\n{pdb()}ENDMDL\n" * 2,
    "alternative locations": pdb(location="A") + pdb(location="B"),
    "CHARMM's water": pdb() + around("OH2", "TIP3"),
    "GROMACS's water and salt": pdb() + around("OW", "SOL") + around("CL", "CL"),
    "a bilayer": pdb() + around("P", "POPC") + around("C3", "CHL1", 5),
    "Amber's bilayer": pdb() + around("P31", "PC") + around("C12", "OL"),
    "lines that end after z": "\n".join(row[:54] for row in pdb().split("\n")),
    "serial numbers past 99,999": pdb().replace("ATOM      1", "ATOM  *****"),
    "charges and radii": "\n".join(
        f"{row[:54]} -0.3000 1.8240" for row in pdb(end="").splitlines()
    ),
    "membrane markers": pdb() + around("N", "DUM"),
    "no elements": without_elements(pdb() + line("HG", "LEU", "D", 2, (0, 0, 9))),
    "sparse mmCIF": "data_m\n" + sparse_sites(),
    "indented mmCIF": "data_m\n" + textwrap.indent(sparse_sites(), "  "),
    "mmCIF with restraints": "data_comp_list\n_chem_comp.id LIG\ndata_m\n" + sparse_sites(),
    "mmCIF with a title": "My best model\ndata_m\n" + sparse_sites(),
    "mmCIF with no heading": sparse_sites(),
    "padded names": "data_m\n" + padded(sparse_sites() + "HG LEU D 2 0 0 9\nO HOH W 1 0 0 9\n"),
    "joined files with an assembly": biomt("A") + FIRST + SECOND,
    "joined files that each have it": biomt("A") + FIRST + biomt("A") + SECOND,
    "joined files with MTRIX": MTRIX + FIRST + SECOND,
    "an assembly that is built already": biomt("ABCD") + pdb(),
    "an assembly that is half built": biomt("AB") + pdb("AB"),
    "MTRIX copies that are there already": MTRIX + pdb(),
    "a range of operators": assembled("1-4"),
    "a product of operators": assembled("(1,3)(1-2)"),
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "m.pdb").write_text(text)
        return read_homolog(tmp_path / "m.pdb", **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_density(read, form):
    found, clean = read(FORMS[form]), read(pdb())
    assert len(atoms_seen(clean)) == 8 and not clean.warnings
    assert gap(found.data, clean.data) < 1e-4


def test_a_file_of_nothing_but_atoms_needs_no_end(read):
    assert not read(pdb(end="")).warnings


def test_a_few_lipids_and_any_chlorophyll_are_ligands(read):
    ligands = around("P", "POPC", 4) + around("C1", "CHL")
    gain = read(pdb() + ligands).data.sum() / read(pdb()).data.sum()
    assert gain == pytest.approx(1 + (4 * 15 + 40 * 6) / (8 * 51), rel=0.01)


def test_a_trace_weighs_as_much_as_whole_residues(read):
    trace = read("".join(row for row in pdb().splitlines(True) if " CA " in row))
    assert trace.data.sum() == pytest.approx(read(pdb()).data.sum(), rel=0.01)
    assert "100% of its residues are only a Cα trace" in trace.warnings[0]


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("least", [0.7, 70])
def test_plddt_may_be_out_of_one_or_a_hundred(read, scale, least):
    text = pdb(b=0.7 * scale) + line("CA", "GLY", "E", 1, (0, 0, 20), b=0.69 * scale)
    found = read(text, min_plddt=least)
    assert gap(found.data, read(pdb()).data) < 1e-4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (pdb().replace("TER", "\0\0\0"), "line 17: it holds the control character"),
        (pdb() + "ATOM      1  CA  LEU A   1       1,000", "line 69 has no x, y and z"),
        ("data_m\n" + sparse_sites().replace("Cartn_y", "other"), "lacks _atom_site.Cartn_y"),
        (assembled("(1-9)"), r"operators \(1-9\) of assembly 1"),
        (assembled("(1-4)" * 30), "over 100,000"),
        (around("O", "HOH"), "only solvent"),
        (pdb()[:-20], "cut short, within line 67"),
        (pdb()[:-50], "cut short"),
        ("data_m\n" + sparse_sites()[:-20], "cut short"),
        (("data_m\n" + sparse_sites()) * 2, "may have been joined"),
        (pdb() + "data_m\n" + sparse_sites(), "a PDB file and an mmCIF file were joined"),
        (biomt("A") + FIRST + biomt("A", QUARTERS[::2]) + SECOND, "different operators.*END"),
    ],
    ids=lambda value: value[:30] if len(value) < 50 else "",
)
def test_a_model_that_cannot_be_read_whole_is_refused(read, text, message):
    with pytest.raises(InputError, match=rf"m\.pdb.*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (pdb().removesuffix("TER\n"), "cut short"),
        ("".join(pdb(end="").splitlines(True)[:-3]), "cut short"),
        ("HEADER    HYDROLASE\n" + pdb(), "cut short"),
        ("data_m\n" + "".join(sparse_sites().splitlines(True)[:-3]), "cut short"),
        ("data_m\n#\n" + sparse_sites(), "cut short"),
        (biomt("ABCD") + pdb(), "on top of others"),
        (pdb() + pdb("E"), "20% of its atoms overlap"),
        (pdb() * 2, "50% of its atoms overlap"),
        (pdb("A") * 2, "50% of its atoms overlap"),
        (FIRST + FIRST, "parts between ENDs overlap"),
        (biomt("A") + line("CA", "ALA", "A", 1, (80, 80, 0)) + "END", "do not touch"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_a_model_that_may_give_a_false_site_is_pointed_out(read, text, message):
    assert message in read(text).warnings[-1]


@pytest.mark.parametrize(
    ("good", "poor", "is_odd"), [(92, 35, False), (8, 75, True), (30, 80, True)]
)
def test_plddt_that_was_turned_over_is_pointed_out(read, good, poor, is_odd):
    text = line("CA", "GLY", "E", 1, (0, 0, 20), b=poor) + pdb(b=good)
    assert ("low for pLDDT" in "".join(read(text, min_plddt=70).warnings)) == is_odd


def test_a_simulation_says_what_was_odd_in_its_model(oe, tmp_path):
    (tmp_path / "m.pdb").write_text(FORMS["MODELs that are alternatives"])
    status, _, error = oe(
        "simulate", tmp_path / "m.pdb", "-n", 2, "--box", 16, "-o", tmp_path / "s"
    )
    assert status == 0 and "2 MODELs overlap" in error
