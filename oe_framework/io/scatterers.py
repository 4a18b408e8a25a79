"""Which of a model's atoms belong to the molecule, and how strongly each scatters."""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import accumulate
from typing import Any

import attrs
import gemmi
import numpy as np

from oe_framework.io.model_files import ModelFile
from oe_framework.maths.arrays import Array

# PDB files keep three letters of a name, so TIP3 is TIP and POPC is POP.
_WATER = {"HOH", "DOD", "H2O", "WAT", "SOL", "TIP", "TP3", "TP4", "T3P", "T4P", "SPC", "OPC", "W"}
_SALT = {"NA", "CL", "K", "NA+", "CL-", "K+", "SOD", "CLA", "POT", "ION"}
_LIPIDS = {"POP", "DOP", "DPP", "DMP", "DLP", "DSP", "SOP", "PC", "PE"}  # Amber names the heads.
# Sterols, sphingolipids and Amber's tails. Outside a bilayer these are ligands: CHL is chlorophyll.
_AMONG_LIPIDS = {"CHL", "CHO", "ERG", "PSM", "SSM", "CER", "PA", "OL", "MY", "ST", "PS", "PGR"}
_MARKERS = {"DUM"}
_LEAST_BILAYER = 30  # Lipids. Fewer of these names are ligands.
_MOST_SOLVENT_NAMES = 6  # Atoms. Chlorophyll is CLA too, and has far more.
_TWO_LETTERS = {"FE", "CL", "BR", "MG", "ZN", "MN", "SE"}  # No carbon or the like is named so.
# Protonation states, as force fields name them.
_VARIANTS = dict.fromkeys(("HID", "HIE", "HIP", "HSD", "HSE", "HSP"), "HIS")
_VARIANTS |= {"CYX": "CYS", "CYM": "CYS", "ASH": "ASP", "GLH": "GLU", "LYN": "LYS"}
_MAIN_CHAIN = {"N", "CA", "C", "O", "OXT"}
_CARBON = 6
_MEAN_RESIDUE = 52.0  # The atomic numbers of a residue's heavy atoms, added up.
_NOTABLE_TRACE = 0.01  # Of the residues. A few bare ones at the chains' ends change nothing.
_NOTABLE_STUBS = 0.2  # Crystal structures leave out up to about a tenth of their side chains.


@attrs.frozen(kw_only=True, eq=False)
class Atoms:
    """The heavy atoms of a file, each array with one row for each.

    Attributes:
        weights: its atomic number, with a share of those that its residue lacks.
        b_factors: the mean of its residue.
        models: which MODEL it is in, from 0.
        molecules: a number for each stretch of a chain, even where several share a name.
        is_polymer: whether it is in an amino acid or a nucleotide.
    """

    positions_angstrom: Array
    weights: Array
    b_factors: Array
    chains: Array
    subchains: Array
    residue_numbers: Array
    models: Array
    molecules: Array
    is_polymer: Array

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Array) -> "Atoms":
        return Atoms(**{k: v[rows] for k, v in attrs.asdict(self, recurse=False).items()})


@attrs.frozen
class _Residue:
    name: str
    model: int
    stretch: int
    chain: str
    subchain: str
    number: int
    names: list[str]
    positions: list[list[float]]
    numbers: list[int]
    b_factor: float


def scatterers(file: ModelFile) -> tuple[Atoms, list[str]]:
    """Return the molecule's atoms in one conformation, without solvent, and any warnings."""
    residues = [each for each in _residues(file) if not _is_solvent(each)]
    warnings = []
    lipids = sum(each.name[:3] in _LIPIDS for each in residues)
    if lipids >= _LEAST_BILAYER:
        bilayer = _LIPIDS | _AMONG_LIPIDS
        residues = [each for each in residues if each.name[:3] not in bilayer]
        warnings.append(f"{file.path}: a simulation's bilayer of {lipids:,} lipids was left out")
    sizes = [len(each.names) for each in residues]

    def repeated(values: Any, kind: type) -> Array:
        return np.repeat(np.array(list(values), kind), sizes)

    numbers = np.array([number for each in residues for number in each.numbers], float)
    copies = np.array([copy for each in residues for copy in _copy_numbers(each)], int)
    stretches = max(map(len, file.structure))
    atoms = Atoms(
        positions_angstrom=np.array([p for r in residues for p in r.positions]).reshape(-1, 3),
        weights=numbers * repeated(map(_shortfall, residues), float),
        b_factors=repeated((each.b_factor for each in residues), float),
        chains=repeated((each.chain for each in residues), str),
        subchains=repeated((each.subchain for each in residues), str),
        residue_numbers=repeated((each.number for each in residues), int),
        models=repeated((each.model for each in residues), int),
        molecules=repeated((each.stretch for each in residues), int) + stretches * copies,
        is_polymer=repeated((_whole_weight(each.name) > 0 for each in residues), bool),
    )
    return atoms, warnings + _incompleteness(file, residues)


def _residues(file: ModelFile) -> Iterator[_Residue]:
    for index, model in enumerate(file.structure):
        # gemmi's own way to drop alternatives also drops copies that share a chain's name.
        first_location: dict[tuple[str, str], str] = {}
        for stretch, chain in enumerate(model):
            for residue in chain:
                name, place = residue.name, (chain.name, str(residue.seqid))
                stated = file.has_elements and not _whole_weight(name)
                kept = [
                    (atom, atom.element.atomic_number if stated else _number(atom.name, name))
                    for atom in residue
                    if not atom.has_altloc()
                    or first_location.setdefault(place, atom.altloc) == atom.altloc
                ]
                if kept := [(atom, number) for atom, number in kept if number != 1]:
                    yield _Residue(
                        name=name.upper(),
                        model=index,
                        stretch=stretch,
                        chain=chain.name or residue.segment,
                        subchain=residue.subchain,
                        number=residue.seqid.num or 0,
                        names=[atom.name.upper() for atom, _ in kept],
                        positions=[atom.pos.tolist() for atom, _ in kept],
                        numbers=[max(number, _CARBON) for _, number in kept],
                        b_factor=sum(atom.b_iso for atom, _ in kept) / len(kept),
                    )


@cache
def _number(name: str, residue: str) -> int:
    """Tell the atomic number from an atom's name: CA is calcium only in a residue called CA."""
    letters = name.upper().lstrip("0123456789")
    is_ion = letters.rstrip("+-0123456789") == residue.upper().rstrip("+-0123456789")
    symbol = letters[:2] if is_ion or letters[:2] in _TWO_LETTERS else letters[:1]
    return int(gemmi.Element(symbol or "X").atomic_number)


def _is_solvent(residue: _Residue) -> bool:
    if residue.name in _MARKERS:
        return True
    names = set(residue.names)
    is_named = residue.name[:3] in _WATER or residue.name in _SALT
    is_lone_oxygen = len(names) == 1 and residue.numbers[0] == 8 and not _whole_weight(residue.name)
    return is_lone_oxygen or (is_named and len(names) <= _MOST_SOLVENT_NAMES)


@cache
def _whole_weight(name: str) -> float:
    """Add up the atomic numbers of a polymer residue's heavy atoms. Anything else gives 0."""
    name = _VARIANTS.get(name.upper(), name.upper())
    known = gemmi.find_tabulated_residue(name)
    if known is None or not (known.is_amino_acid() or known.is_nucleic_acid()):
        return 0.0
    if name == "UNK":
        return _MEAN_RESIDUE
    # The table has the free molecule, with one more oxygen. A heavy atom's number is half its mass.
    return float(known.weight - 1.008 * known.hydrogen_count - 16) / 2


def _copy_numbers(residue: _Residue) -> Iterable[int]:
    """gemmi makes one residue of all that have the same chain and number. Each begins alike."""
    first, *rest = residue.names
    is_named = first in _MAIN_CHAIN or first == "P"
    return accumulate((is_named and name == first for name in rest), initial=0)


def _bare_copies(residue: _Residue) -> int:
    """Count the residues here that are only a trace, a main chain or a coarse-grained bead.

    There is more than one where copies share a chain's name and their numbers.
    """
    counts = Counter(residue.names)
    if not _whole_weight(residue.name):
        return 0
    if counts.keys() <= _MAIN_CHAIN:
        is_whole = residue.name == "GLY" and len(counts) > 1
        return 0 if is_whole else counts["CA"]
    if counts.keys() <= {"P", "C1'", "C3'", "C4'"}:
        return max(counts.values())
    return counts["BB"]


def _shortfall(residue: _Residue) -> float:
    """Return the factor that gives a bare residue the weight of a whole one."""
    copies = _bare_copies(residue)
    return copies * _whole_weight(residue.name) / sum(residue.numbers) if copies else 1.0


def _incompleteness(file: ModelFile, residues: list[_Residue]) -> list[str]:
    polymer = [each for each in residues if _whole_weight(each.name)]
    bare = sum(_bare_copies(each) > 0 for each in polymer)
    stubs = sum(each.name != "ALA" and set(each.names) - _MAIN_CHAIN == {"CB"} for each in polymer)
    warnings = []
    if bare > _NOTABLE_TRACE * len(polymer):
        warnings.append(
            f"{file.path}: {bare / len(polymer):.0%} of its residues are only a Cα trace or a "
            "backbone. Each was given a whole residue's weight, but doubt a small difference there"
        )
    if stubs > _NOTABLE_STUBS * len(polymer):
        warnings.append(
            f"{file.path}: {stubs / len(polymer):.0%} of its side chains end at Cβ. The particles "
            "have them, so they may show as extra density"
        )
    return warnings
