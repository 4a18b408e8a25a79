"""Telling what a file is from its first bytes, whatever it is called."""

import re
import struct
from enum import Enum
from pathlib import Path

from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import first_bytes
from oe_framework.runtime.packing import ZIP
from oe_framework.runtime.text import decode, is_text

_LOOKED_AT_BYTES = 1 << 14
_MRC_TAG = slice(208, 212)


class Kind(Enum):
    """Each value says what such a file is, for a message."""

    CS = "a cryoSPARC file of particles"
    CSG = "a cryoSPARC group file"
    STAR = "a RELION STAR file"
    CISTEM = "a cisTEM STAR file"
    FREALIGN = "a Frealign parameter file"
    MODEL = "an atomic model"
    WEB_PAGE = "a web page, as a failed download leaves"
    TEXT = "text"
    HDF5 = "an HDF5 file"
    ZIP = "a moments file or a damaged zip archive"
    TIFF = "a TIFF image or movie"
    EMPTY = "an empty file"
    BINARY = "an MRC file, if anything"


_MAGIC = {
    (b"\x93NUMPY", b"\x95CSDAT"): Kind.CS,
    (b"\x89HDF",): Kind.HDF5,
    (ZIP,): Kind.ZIP,
    (b"II*\0", b"MM\0*"): Kind.TIFF,
}
_PATTERNS = {
    r"^\s*_cistem": Kind.CISTEM,
    r"^\s*_rln": Kind.STAR,
    r"^\s+metafile:": Kind.CSG,
    r"^C\s+PSI\s+THETA\s+PHI": Kind.FREALIGN,
    r"^(ATOM  |HETATM|CRYST1|SEQRES|REMARK +\d|\s*_(atom_site|entry|audit_conform)\.)": Kind.MODEL,
    r"\A\s*<(!doctype html|html)": Kind.WEB_PAGE,
}
_MODEL, _MAP = "Get it as PDB or mmCIF", "Convert it to MRC"
_IMAGES, _LIST = "Convert it to MRC, and a stack to .mrcs", "Export the particles as a STAR file"
# Formats that we know and do not read, by their first bytes: what each is, and the remedy.
_FOREIGN = {
    rb"[\x80-\x8f\xde].{0,200}\xaadataBlocks": ("a BinaryCIF model", _MODEL),
    rb"[\x80-\x8f\xde].*\xabmmtfVersion": ("an MMTF model", _MODEL),
    rb"\s*<.*<PDBx:datablock": ("a PDBML model, in XML", _MODEL),
    rb'\s*\{\s*"data_': ("an mmJSON model", _MODEL),
    rb".*^@<TRIPOS>": ("a MOL2 model", _MODEL),
    rb"([^\n]*\n){3}[ \d]{30,}V[23]000": ("an SDF or MOL model", _MODEL),
    rb"[^\n]*\n *\d+\r?\n[ \d]{5}[^\n]{15}( *-?\d+\.\d{3}){3}": ("a GROMACS .gro model", _MODEL),
    rb">[^\n]*\n[A-Z]{10}": ("a FASTA sequence", "Give a structure of it"),
    rb"MTZ ": ("an MTZ file of reflections", "Give the model, or a map made from it"),
    rb".{0,200}!NTITLE.*^ZYX": ("an X-PLOR map", _MAP),
    rb"\x93NUMPY.{4,6}\{'descr': '": ("a plain NumPy array", _IMAGES),
    rb"\x89PNG|\xff\xd8\xff": ("a PNG or JPEG picture", _IMAGES),
    rb"\x80[\x02-\x05][\x95}\]c(]": ("a Python pickle or a PyMOL session", "Export its contents"),
    rb"#LS[TX]": ("an EMAN2 list", _LIST),
    rb"# XMIPP_STAR": ("an Xmipp metadata file", _LIST),
    rb"SQLite format": ("a Scipion or cisTEM database", _LIST),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the file that it stands for"),
}
# These have no such marks. Their names count only once the header has proved not to be MRC.
_FOREIGN_SUFFIXES = {
    (".spi", ".stk", ".vol", ".xmp"): "a SPIDER file",
    (".hed", ".img"): "an IMAGIC file",
    (".dm3", ".dm4"): "a Digital Micrograph file",
    (".em",): "an EM file, as TOM and Dynamo write",
}


def kind_of(path: Path) -> Kind:
    """Return the kind of a file, or refuse it if it is in a format that nothing here reads."""
    return _kind(first_bytes(path, _LOOKED_AT_BYTES), path)


def refuse_other_formats(start: bytes, path: Path) -> None:
    """Name the format of a file that should be MRC and has no such header, if we can tell it."""
    kind = _kind(start, path)
    found = [
        what for suffixes, what in _FOREIGN_SUFFIXES.items() if path.suffix.lower() in suffixes
    ]
    found += ["a SPIDER file"] * _is_spider(start)
    if kind is not Kind.BINARY:
        raise InputError(f"{path}: this is {kind.value}, not an MRC file. Convert or replace it")
    if found:
        raise InputError(f"{path}: this is {found[-1]}, not an MRC file. {_IMAGES}")


def _is_spider(start: bytes) -> bool:
    """Its header is floats, and gives its own length twice: in bytes, and in records."""
    for order in "<>" if len(start) >= 92 else "":
        records, length, record_length = struct.unpack_from(f"{order}48xf32x2f", start)
        if records >= 1 and length == records * record_length >= 1024:
            return True
    return False


def _kind(start: bytes, path: Path) -> Kind:
    if not start:
        return Kind.EMPTY
    found = [kind for marks, kind in _MAGIC.items() if start.startswith(marks)]
    if is_text(start):
        text = re.sub(r"\n\s*\n", "\n", decode(start))  # Blank lines would make a search quadratic.
        found += [kind for form, kind in _PATTERNS.items() if re.search(form, text, re.I | re.M)]
    if found[:1] in ([], [Kind.CS]) and start[_MRC_TAG] != b"MAP ":
        for form, (what, remedy) in _FOREIGN.items():
            if re.match(form, start, re.DOTALL | re.MULTILINE):
                raise InputError(f"{path}: this is {what}, which is not read. {remedy}")
    return found[0] if found else Kind.TEXT if is_text(start) else Kind.BINARY
