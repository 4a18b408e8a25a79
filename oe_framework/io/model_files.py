"""Parsing PDB and mmCIF files, after mending what other programs write and gemmi does not take."""

import re
from pathlib import Path
from typing import Any

import attrs
import gemmi

from oe_framework.runtime.errors import InputError
from oe_framework.runtime.text import read_text

MAX_BYTES = 1 << 31
_SITE = "_atom_site."
_ATOM_LINE = re.compile(r"^(?:ATOM|HETATM).*", re.MULTILINE | re.IGNORECASE)
_CONTROL = re.compile("[\0\x1b]")
_END = re.compile(r"^END\b", re.MULTILINE | re.IGNORECASE)
_OPERATOR_LINE = re.compile(r"^(?:REMARK 350 +BIOMT|MTRIX).*\S", re.MULTILINE)
_QUOTED = re.compile(r"""(?<!\S)(["']) *(\S+?) *\1(?!\S)""")
_CUT_SHORT = "the file may be cut short"
_ELEMENT_COLUMNS = slice(76, 78)
# What stands in for a column that gemmi wants: another column, or else a value.
_STAND_INS = {
    "id": (None, "0"),
    "type_symbol": (None, "X"),
    "label_alt_id": (None, "."),
    "label_atom_id": ("auth_atom_id", "X"),
    "label_comp_id": ("auth_comp_id", "UNL"),
    "label_asym_id": ("auth_asym_id", "A"),
    "auth_seq_id": ("label_seq_id", "1"),
    "occupancy": (None, "1"),
    "B_iso_or_equiv": (None, "0"),
}


@attrs.frozen(eq=False)
class ModelFile:
    """A parsed file.

    Attributes:
        structure: gemmi's.
        block: the mmCIF block that it came from, or None for a PDB file.
        has_elements: whether the file states each atom's element.
        operator_sets: how many different sets of operators the files that were joined in it have.
            It is None if it is one file, with no END between its atoms.
    """

    path: Path
    structure: Any
    block: Any
    has_elements: bool
    operator_sets: int | None = None
    warnings: tuple[str, ...] = ()


def parse_model(path: Path) -> ModelFile:
    text = read_text(path, MAX_BYTES).replace("\u00a0", " ")
    text = text.encode("ascii", errors="replace").decode()  # Columns are counted in bytes.
    if control := _CONTROL.search(text):  # gemmi would pass over the rest of the line.
        raise InputError(
            f"{path}, line {_line_at(text, control.start())}: it holds the control character "
            f"{control[0]!r}, as a damaged copy or a terminal's output does. Save the model again"
        )
    try:
        is_cif = re.search(r"^[ \t]*_atom_site\.", text, re.MULTILINE | re.IGNORECASE)
        model = _parse_cif(path, text) if is_cif else _parse_pdb(path, text)
        if not any(each.count_atom_sites() for each in model.structure):
            raise ValueError("it has no atoms")
        model.structure.setup_entities()
    except (RuntimeError, ValueError, IndexError) as error:
        cause = re.sub(r"^string:(\d+)\S*", r"line \1:", str(error))
        if re.search("wrong number of values|unterminated", cause, re.IGNORECASE):
            cause += f"; {_CUT_SHORT}"
        if re.search("duplicate block|blocks have atoms", cause):
            cause += "; two files may have been joined"
        raise InputError(
            f"{path}: this is neither an MRC map nor a readable PDB or mmCIF model ({cause}). "
            "Check the path, or download it again"
        ) from None
    return model


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _parse_cif(path: Path, text: str) -> ModelFile:
    heading = re.search(r"^[ \t]*data_", text, re.MULTILINE | re.IGNORECASE)
    if heading and re.search(r"^ATOM  ", text[: heading.start()], re.MULTILINE):
        raise ValueError("a PDB file and an mmCIF file were joined in it")
    if heading:  # A title above it goes, and the lines keep their numbers.
        text = "\n" * text.count("\n", 0, heading.start()) + text[heading.start() :]
    else:
        text = "data_model " + text
    text = _QUOTED.sub(r"\1\2\1", text)  # Some programs keep PDB's padding, as in ' CA '.
    # Phenix adds blocks of restraints, before the atoms or after them.
    blocks = [each for each in gemmi.cif.read_string(text) if each.find_mmcif_category(_SITE)]
    if len(blocks) != 1:
        raise ValueError(f"{len(blocks)} of its data_ blocks have atoms, and one is needed")
    block = blocks[0]
    table = block.find_mmcif_category(_SITE)
    table.ensure_loop()
    present = {tag.lower().removeprefix(_SITE) for tag in table.tags}
    if missing := [f"{_SITE}Cartn_{axis}" for axis in "xyz" if f"cartn_{axis}" not in present]:
        raise ValueError(f"it lacks {', '.join(missing)}")
    for name, (other, value) in _STAND_INS.items():
        if name.lower() not in present:
            block.find_mmcif_category(_SITE).loop.add_columns([_SITE + name], value)
            if other in present:
                column = block.find_values(_SITE + name)
                for row, copied in enumerate(block.find_values(f"{_SITE}{other}")):
                    column[row] = copied
    has_elements = block.find_values(_SITE + "type_symbol")[0] not in ("X", "?", ".")
    structure = gemmi.make_structure_from_block(block)
    last_line = text.rstrip().rpartition("\n")[2].split()
    ends_in_atoms = block.find_values(_SITE + "Cartn_x")[-1] in last_line
    closes_its_loops = re.search(r"^# ?\nloop_\n_atom_site\.", text, re.MULTILINE)
    is_cut = ends_in_atoms and (closes_its_loops or _ends_within_a_residue(structure))
    warnings = (_unfinished(path, "within its table of atoms"),) if is_cut else ()
    return ModelFile(path, structure, block, has_elements, warnings=warnings)


def _ends_within_a_residue(structure: Any) -> bool:
    sizes = [(each.name, len(each)) for model in structure for chain in model for each in chain]
    alike = [size for name, size in sizes if name == sizes[-1][0]]
    return len(alike) > 1 and alike[-1] < min(alike[:-1])


def _unfinished(path: Path, where: str) -> str:
    return (
        f"{path}: it ends {where}, so {_CUT_SHORT}. Any atoms that it has lost will show as extra "
        "density. Check that it is whole"
    )


def _parse_pdb(path: Path, text: str) -> ModelFile:
    lines = _ATOM_LINE.findall(text)
    for line in lines:  # gemmi would take a coordinate that it cannot read for zero.
        try:
            float(line[30:38]), float(line[38:46]), float(line[46:54])
        except ValueError:
            number = _line_at(text, text.index(line))
            why = f"; {_CUT_SHORT}" if text.rstrip().endswith(line.rstrip()) else ""
            raise ValueError(f"line {number} has no x, y and z in columns 31 to 54{why}") from None
    _check_last_line(path, text, lines)
    files = [each for each in _END.split(text) if _ATOM_LINE.search(each)]
    operators = {tuple(_OPERATOR_LINE.findall(each)) for each in files} - {()}
    has_elements = all(line[_ELEMENT_COLUMNS].strip().isalpha() for line in lines)
    if not has_elements:  # Old files have a line number there, which is no charge either.
        text = _ATOM_LINE.sub(lambda line: line[0][: _ELEMENT_COLUMNS.start], text)
    structure = gemmi.read_pdb_string(_with_numbered_models(_with_marked_chain_lists(text)))
    sets = len(operators) if len(files) > 1 else None
    is_cut = bool(lines) and _lacks_its_end(text, lines[-1], structure)
    warnings = (_unfinished(path, "without an END"),) if is_cut else ()
    return ModelFile(path, structure, None, has_elements, sets, warnings)


def _check_last_line(path: Path, text: str, lines: list[str]) -> None:
    usual = min((len(line.rstrip()) for line in lines[:-1]), default=0)
    if lines and text.endswith(lines[-1]) and len(lines[-1]) < usual:
        raise InputError(
            f"{path}: the file is cut short, within line {_line_at(text, len(text))}. Copy it again"
        )


def _lacks_its_end(text: str, last_atom: str, structure: Any) -> bool:
    """A deposited file ends in END. A script's may end in TER, or be nothing but atoms."""
    before, _, after = text.upper().rpartition(last_atom.upper())
    is_deposited = re.search(r"^(HEADER|SEQRES)", before, re.MULTILINE)
    if re.search("^END" if is_deposited else "^(END|TER|CONECT)", after, re.MULTILINE):
        return False
    has_records = re.search(r"^(TER|END|MODEL|CRYST1)", before, re.MULTILINE)
    return bool(is_deposited or has_records or _ends_within_a_residue(structure))


def _with_marked_chain_lists(text: str) -> str:
    """Old files continue an assembly's list of chains with no "AND CHAINS:", which gemmi needs."""

    def marked(line: re.Match[str]) -> str:
        chains = re.findall(r"\w", line[1])  # One to a line, so that none passes column 80.
        return "\n".join(f"REMARK 350 {'AND CHAINS:':>30} {chain}," for chain in chains)

    return re.sub(r"^REMARK 350 +((?:\w, *)*\w,?) *$", marked, text, flags=re.MULTILINE)


def _with_numbered_models(text: str) -> str:
    """Make a MODEL of each run of atoms. In joined files, an END or a number comes many times."""
    pieces = re.split(r"^(?:MODEL|ENDMDL|END)\b.*\n?", text, flags=re.MULTILINE | re.IGNORECASE)
    return "".join(
        f"MODEL {number:8}\n{piece}\nENDMDL\n" if _ATOM_LINE.search(piece) else piece
        for number, piece in enumerate(pieces, start=1)
    )
