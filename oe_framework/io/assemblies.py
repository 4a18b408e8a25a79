"""From the atoms in a file to the whole particle: its MODELs, assemblies and NCS operators."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import attrs
import gemmi
import numpy as np
import scipy

from oe_framework.io.model_files import ModelFile
from oe_framework.io.scatterers import Atoms
from oe_framework.maths.arrays import Array
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.memory import memory_limit

MAX_ATOMS = 50_000_000
_BYTES_PER_ATOM = 250  # While the density is drawn.
MAX_WIDTH_ANGSTROM = 5000.0
_MAX_COORDINATE_ANGSTROM = 1e6  # An MRC header could not place a map any further out.
_MAX_OPERATORS = 100_000
_OVERLAP_CELL_ANGSTROM = 3.0  # Few atoms of separate molecules share a cube this small.
_MOST_OVERLAP = 0.15  # Of a MODEL's atoms. In alternatives that overlap, it is most of them.
_LEAST_REPEAT = 0.5  # Of a chain's atoms. A copy that is there already comes near to 1.
_NOTABLE_OVERLAP = 0.05  # Of all atoms. The interfaces of deposited structures give under 0.01.
_CONTACT_ANGSTROM = 8.0  # Subunits that touch fill neighbouring cubes of this size.
_MOST_CONTACT_CELLS = 128  # Along an axis, to bound the memory.


@attrs.frozen(eq=False)
class _Rule:
    """Some chains, and the (n, 4, 4) operators that make their copies."""

    chains: list[str]
    subchains: list[str]
    operators: Array

    def covers(self, atoms: Atoms) -> Array:
        return np.isin(atoms.chains, self.chains) | np.isin(atoms.subchains, self.subchains)


def choose_models(file: ModelFile, atoms: Atoms) -> tuple[Atoms, list[str]]:
    """Keep every MODEL if they are parts of one particle, and the first if they overlap."""
    path, (numbers, owners) = file.path, np.unique(atoms.models, return_inverse=True)
    if len(numbers) < 2 or re.search(r"\.pdb\d+(\.\w+)?$", path.name.lower()):
        return atoms, []
    parts = f"its {len(numbers)} {'MODELs' if file.operator_sets is None else 'parts between ENDs'}"
    if _shares(_lie_on_earlier(atoms.positions_angstrom, owners), owners).max() > _MOST_OVERLAP:
        return atoms[owners == 0], [f"{path}: {parts} overlap, so only the first is used"]
    return atoms, [f"{path}: {parts} lie side by side, so all of them are used"]


def assemble(file: ModelFile, atoms: Atoms, name: str | None) -> tuple[Array, Array, list[str]]:
    """Return the particle's (n, 3) positions, their (n,) rows in `atoms`, and any warnings."""
    parts, warnings = _parts(file, atoms, name)
    path, count = file.path, sum(int(chosen.sum()) * len(each) for chosen, each in parts)
    if count > (most := int(min(MAX_ATOMS, memory_limit() / _BYTES_PER_ATOM))):
        raise InputError(
            f"{path}: its assembly has {count:,} atoms, past the limit of {most:,}. Give a "
            "map, or another --assembly"
        )
    if not count:
        raise InputError(
            f"{path}: no atoms are left in its assembly. Check --omit, or give --assembly none"
        )
    copies = [(np.flatnonzero(chosen), matrix) for chosen, each in parts for matrix in each]
    positions = np.concatenate(
        [atoms.positions_angstrom[own] @ matrix[:3, :3].T + matrix[:3, 3] for own, matrix in copies]
    )
    check_width(path, positions, "its assembly")
    rows = np.concatenate([own for own, _ in copies])
    owners = np.repeat(np.arange(len(copies)), [len(own) for own, _ in copies])
    chains = np.unique(atoms.chains, return_inverse=True)[1]
    chains = owners * (chains.max() + 1) + chains[rows]  # Each copy of a chain has its own number.
    is_new = _shares(_lie_on_earlier(positions, owners), chains)[chains] < _LEAST_REPEAT
    if not is_new.all():
        warnings.append(
            f"{path}: its operators put chains on top of others, as if the assembly was built "
            "already. Each counts once. To take the file as it is, give --assembly none"
        )
    positions, rows, owners = positions[is_new], rows[is_new], owners[is_new]
    molecules = owners * (atoms.molecules.max() + 1) + atoms.molecules[rows]
    if (overlap := _lie_on_earlier(positions, molecules).mean()) > _NOTABLE_OVERLAP:
        warnings.append(
            f"{path}: {overlap:.0%} of its atoms overlap another chain's, which will show as "
            "missing density. Check the file, --assembly and --omit"
        )
    if np.bincount(rows).max() > 1 and _largest_piece(positions) <= 0.5:
        warnings.append(
            f"{path}: the copies in its assembly do not touch. If the atoms were moved, the "
            "operators no longer fit them: build the assembly yourself, and give --assembly none"
        )
    return positions, rows, warnings


def check_width(path: Path, positions: Array, what: str) -> None:
    with np.errstate(invalid="ignore", over="ignore"):
        width = np.ptp(positions, axis=0).max()
    if not (width < MAX_WIDTH_ANGSTROM and np.abs(positions).max() < _MAX_COORDINATE_ANGSTROM):
        raise InputError(
            f"{path}: {what} is {width:.0f} Å across, or absurdly far out. Check its coordinates"
        )


def _lie_on_earlier(positions: Array, owners: Array) -> Array:
    """Say of each atom whether its place is taken by one whose owner has a lower number."""
    cells = ((positions - positions.min(axis=0)) / _OVERLAP_CELL_ANGSTROM).astype(int)
    _, places = np.unique(np.ravel_multi_index(cells.T, cells.max(axis=0) + 1), return_inverse=True)
    lowest = np.full(places.max() + 1, owners.max())
    np.minimum.at(lowest, places, owners)
    return lowest[places] < owners


def _shares(is_so: Array, owners: Array) -> Array:
    return np.bincount(owners, is_so) / np.maximum(np.bincount(owners), 1)


def _largest_piece(positions: Array) -> float:
    """Return the share of the atoms that are in the largest connected piece."""
    size = max(_CONTACT_ANGSTROM, np.ptp(positions, axis=0).max() / _MOST_CONTACT_CELLS)
    cells = ((positions - positions.min(axis=0)) / size).astype(int).T
    is_filled = np.zeros(cells.max(axis=1) + 1, bool)
    is_filled[tuple(cells)] = True
    pieces = scipy.ndimage.label(is_filled, np.ones((3, 3, 3)))[0]
    return np.bincount(pieces[tuple(cells)]).max() / len(positions)


def _parts(
    file: ModelFile, atoms: Atoms, name: str | None
) -> tuple[list[tuple[Array, Array]], list[str]]:
    """Return pairs of some atoms and the operators that copy them, and any warnings."""
    path, sets = file.path, file.operator_sets
    if name != "none" and (sets or 0) > 1:
        raise InputError(
            f"{path}: files with different operators were joined in it, with an END between them. "
            "Keep one set of BIOMT and MTRIX records, or give --assembly none"
        )
    is_built = sets is None and len(np.unique(atoms.models)) > 1  # A MODEL for each copy.
    assemblies = {} if is_built else _assemblies(file)
    if name not in (None, "none", *assemblies):
        known = ", ".join([*assemblies, "none"])
        raise InputError(f"{path}: it has no assembly {name!r}. Give --assembly one of: {known}")
    operators, warnings = [np.eye(4)], []
    if name != "none" and not is_built and not assemblies:  # Otherwise MTRIX would do it twice.
        operators += [_matrix(each.tr) for each in file.structure.ncs if not each.given]
    parts = [(np.ones(len(atoms), bool), np.array(operators))]
    if name != "none" and assemblies:
        rules = assemblies[name or next(iter(assemblies))]
        parts = [(rule.covers(atoms), rule.operators) for rule in rules]
        warnings = _left_out(path, atoms, assemblies)
    return parts, warnings


def _left_out(path: Path, atoms: Atoms, assemblies: dict[str, list[_Rule]]) -> list[str]:
    """Notice chains that were added to a file after its assemblies were written."""
    used = np.any([rule.covers(atoms) for rules in assemblies.values() for rule in rules], axis=0)
    chains = ", ".join(np.unique(atoms.chains[atoms.is_polymer & ~used]))
    if not chains:
        return []
    return [f"{path}: no assembly has chains {chains}, so they are left out. See --assembly none"]


def _assemblies(file: ModelFile) -> dict[str, list[_Rule]]:
    assemblies: dict[str, list[_Rule]] = {}
    for name, rule in _pdb_rules(file) if file.block is None else _cif_rules(file):
        if len(rule.operators):
            assemblies.setdefault(name, []).append(rule)
    return assemblies


def _pdb_rules(file: ModelFile) -> list[tuple[str, _Rule]]:
    return [
        (
            assembly.name,
            _Rule(rule.chains, [], np.array([_matrix(each.transform) for each in rule.operators])),
        )
        for assembly in file.structure.assemblies
        for rule in assembly.generators
    ]


def _cif_rules(file: ModelFile) -> list[tuple[str, _Rule]]:
    """gemmi reads only the first list of a product such as (X0)(1-60), so we read them here."""
    forms = "matrix[{}][1]", "matrix[{}][2]", "matrix[{}][3]", "vector[{}]"
    cells = [form.format(row) for row in "123" for form in forms]
    operators = {
        row.str(0): np.reshape([*map(gemmi.cif.as_number, list(row)[1:]), 0, 0, 0, 1], (4, 4))
        for row in file.block.find("_pdbx_struct_oper_list.", ["id", *cells])
    }
    columns = ["assembly_id", "oper_expression", "asym_id_list"]
    rules = []
    for row in file.block.find("_pdbx_struct_assembly_gen.", columns):
        name, expression, chains = (re.sub(r"\s", "", row.str(at)) for at in range(3))
        try:
            rules.append((name, _Rule([], chains.split(","), _evaluate(expression, operators))))
        except (KeyError, ValueError) as error:
            raise InputError(
                f"{file.path}: the operators {expression} of assembly {name} cannot be worked out "
                f"({error}). Mend them, or remove _pdbx_struct_assembly_gen"
            ) from None
    return rules


def _evaluate(expression: str, operators: dict[str, Array]) -> Array:
    """Return the (n, 4, 4) operators of a product of lists. The last list acts first."""
    products = np.eye(4)[None]
    for factor in re.findall(r"[^()]+", expression.replace("),(", ",")):
        names = itertools.chain.from_iterable(map(_names, factor.split(",")))
        matrices = np.array([operators[name] for name in names]).reshape(-1, 4, 4)
        if len(products) * len(matrices) > _MAX_OPERATORS:
            raise ValueError(f"they are over {_MAX_OPERATORS:,}")
        products = (products[:, None] @ matrices).reshape(-1, 4, 4)
    return products


def _names(item: str) -> Iterable[str]:
    ends = re.fullmatch(r"(\d+)-(\d+)", item)
    return map(str, range(int(ends[1]), int(ends[2]) + 1)) if ends else [item]


def _matrix(transform: Any) -> Array:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = transform.mat.tolist(), transform.vec.tolist()
    return matrix
