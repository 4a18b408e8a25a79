"""Atomic models (PDB and mmCIF) as density maps."""

import re
from collections.abc import Iterable
from pathlib import Path

import attrs
import numpy as np
import scipy

from oe_framework.data.atoms import density_of_points
from oe_framework.data.model import KDA_PER_ATOMIC_NUMBER, Model
from oe_framework.data.volume import Volume
from oe_framework.io.assemblies import assemble, check_width, choose_models
from oe_framework.io.model_files import ModelFile, parse_model
from oe_framework.io.scatterers import Atoms, scatterers
from oe_framework.maths.arrays import Array, single
from oe_framework.runtime.errors import InputError

_MAP_BOX = 192
_LEAST_PLDDT = 0.15  # Predictors give about 0.2 to a residue of which they know nothing.
_STRAY_SHARE = 0.05  # Of the atoms. Ligands and residues that were added by hand may have any B.
_ROUNDING = 1e-6  # B-factors are float32, so 0.7 is stored as a little less.


@attrs.frozen
class _Selection:
    """A chain, or a range of its residues: `A`, `A:625-730`, or `*:625-730` for every chain."""

    text: str
    chain: str
    first: float
    last: float

    @classmethod
    def parse(cls, text: str) -> "_Selection":
        match = re.fullmatch(r"([^\s:]+)(?::(-?\d+)(?:-(-?\d+))?)?", text.strip())
        if not match:
            raise InputError(
                f"--omit {text!r}: write a chain (A) or a range (A:10-50 or '*:10-50')"
            )
        first, last = match[2] or "-inf", match[3] or match[2] or "inf"
        return cls(text, match[1], float(first), float(last))

    def holds(self, atoms: Atoms) -> Array:
        numbers = atoms.residue_numbers
        in_chain = (atoms.chains == self.chain) | (self.chain == "*")
        return in_chain & (numbers >= self.first) & (numbers <= self.last)


def read_model(
    path: Path,
    *,
    assembly: str | None = None,
    omit: Iterable[str] = (),
    min_plddt: float | None = None,
) -> Volume:
    """Build a model's assembly and return its density, placed as the model is."""
    selections = [_Selection.parse(text) for text in omit]
    file = parse_model(path)
    atoms, about_atoms = scatterers(file)
    if not len(atoms):
        raise InputError(f"{path}: it holds only solvent and hydrogen. Check the file")
    check_width(path, atoms.positions_angstrom, "the model")
    atoms, about_models = choose_models(file, atoms)
    doubtful, about_plddt = _doubtful(file, atoms, min_plddt)
    atoms = atoms[~(doubtful | _omitted(path, atoms, selections))]
    if not len(atoms):
        raise InputError(f"{path}: no atoms are left. Check the file, --omit and --min-plddt")
    with np.errstate(invalid="ignore", over="ignore"):
        positions, rows, about_assembly = assemble(file, atoms, assembly)

    weights = atoms.weights[rows]
    middle = np.average(positions, axis=0, weights=weights)
    width = 2 * np.linalg.norm(positions - middle, axis=1).max() + 30
    voxel = max(1.5, width / _MAP_BOX)
    box = 2 * scipy.fft.next_fast_len(int(width / voxel / 2) + 1, real=True)
    volume = density_of_points(positions - middle, weights, box, voxel, 0.8 * voxel)
    warnings = *file.warnings, *about_atoms, *about_models, *about_plddt, *about_assembly
    is_polymer = atoms.is_polymer[rows]
    model = Model(
        mass_kda=KDA_PER_ATOMIC_NUMBER * float(weights.sum()),
        positions_angstrom=single(positions[is_polymer]),
        chains=atoms.chains[rows[is_polymer]],
        residue_numbers=atoms.residue_numbers[rows[is_polymer]],
    )
    return attrs.evolve(volume, middle_angstrom=middle, path=path, warnings=warnings, model=model)


def _omitted(path: Path, atoms: Atoms, selections: list[_Selection]) -> Array:
    omitted = np.zeros(len(atoms), bool)
    for selection in selections:
        if not (chosen := selection.holds(atoms)).any():
            chains = ", ".join(dict.fromkeys(atoms.chains.tolist()))
            raise InputError(
                f"{path}: --omit {selection.text} matches nothing. Its chains are {chains}"
            )
        omitted |= chosen
    return omitted


def _doubtful(file: ModelFile, atoms: Atoms, least: float | None) -> tuple[Array, list[str]]:
    """Predictors store pLDDT as the B-factor. They, and users, give it out of 100 or out of 1."""
    if not least:
        return np.zeros(len(atoms), bool), []
    highest = atoms.b_factors.max()
    if not 0 < highest <= 100:
        raise InputError(
            f"{file.path}: its B-factors reach {highest:g}, so they are not pLDDT. "
            "Leave out --min-plddt"
        )
    confidence = atoms.b_factors / (1 if highest <= 1 else 100)
    doubtful = confidence < least / (1 if least <= 1 else 100) - _ROUNDING
    method = dict(file.structure.info).get("_exptl.method", "")
    if re.search("diffraction|microscopy|nmr", method, re.IGNORECASE):
        return doubtful, [
            f"{file.path}: it is an experimental structure, so its B-factors may not be pLDDT. "
            f"--min-plddt dropped the {doubtful.mean():.0%} of its atoms where they are lowest"
        ]
    if np.mean(confidence < _LEAST_PLDDT) > _STRAY_SHARE or doubtful.mean() > 0.5:
        return doubtful, [
            f"{file.path}: --min-plddt dropped {doubtful.mean():.0%} of its atoms, and its "
            "B-factors are low for pLDDT. If a program has turned them into errors, the best "
            "parts were dropped: give the prediction as it came, or use --omit"
        ]
    return doubtful, []
