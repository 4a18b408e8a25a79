"""The front doors: they tell a file's kind by its contents, whatever it is called."""

from collections.abc import Iterable
from pathlib import Path

import attrs
import numpy as np

from oe_framework.data.particles import Particles
from oe_framework.data.reading import Reading
from oe_framework.data.volume import Volume
from oe_framework.io.cistem import list_cistem
from oe_framework.io.cryosparc import list_cs
from oe_framework.io.cs_files import read_group, read_job
from oe_framework.io.kinds import Kind, kind_of
from oe_framework.io.listing import Listing
from oe_framework.io.mrc import looks_like_map, read_map
from oe_framework.io.particles import particles_of
from oe_framework.io.relion import list_star
from oe_framework.io.stacks import Stack
from oe_framework.runtime.errors import InputError
from oe_framework.runtime.files import PathLike

_ORDER = "The particles come first, and the homolog second"
_ADVICE = {
    Kind.MODEL: _ORDER,
    Kind.HDF5: "Give a STAR or .cs file; for CXI patterns use oe-xfel",
    Kind.FREALIGN: "It lacks the optics, so export the particles from cisTEM as a STAR file",
}


def read_particles(
    path: PathLike,
    *,
    data_root: PathLike | None = None,
    pixel_size_angstrom: float | None = None,
    no_ctf: bool = False,
    phase_flipped: bool = False,
    classes: Iterable[int] = (),
    optics_groups: Iterable[int] = (),
    first: int | None = None,
    trust_ctf_state: bool = False,
) -> Particles:
    """Read a RELION or cisTEM STAR file, a cryoSPARC `.cs` or `.csg` file, or a bare stack.

    Args:
        data_root: the folder that stack paths start from. By default we try the working
            directory, then the file's own folder and its parents.
        pixel_size_angstrom: replaces the file's pixel size. A bare stack needs it.
        no_ctf: the images have no CTF. A bare stack needs it.
        phase_flipped: the images were phase-flipped, which few files record.
        classes, optics_groups: keep only these, counted from 1 as in RELION.
        first: keep only this many particles, after the other choices.
        trust_ctf_state: a run is not to test on the images whether they were phase-flipped.
    """
    reading = Reading(
        data_root=data_root,
        pixel_size_angstrom=pixel_size_angstrom,
        no_ctf=no_ctf,
        phase_flipped=phase_flipped,
        classes=classes,
        optics_groups=optics_groups,
        first=first,
        trust_ctf_state=trust_ctf_state,
    )
    return particles_of(list_particles(Path(path), reading), reading)


def read_homolog(
    path: PathLike,
    *,
    voxel_size_angstrom: float | None = None,
    assembly: str | None = None,
    omit: Iterable[str] = (),
    min_plddt: float | None = None,
) -> Volume:
    """Read an MRC or CCP4 map, or make one from a PDB or mmCIF model. Any may be packed.

    Args:
        voxel_size_angstrom: replaces a map's voxel size.
        assembly: which of a model's assemblies to build: the first by default, or "none".
        omit: chains or residues to leave out, such as "D", "A:10-50" or "*:625-730".
        min_plddt: drop the residues of a predicted model whose pLDDT is lower: out of 100,
            or out of 1 if it is no more than that.
    """
    path, omit = Path(path), [omit] if isinstance(omit, str) else list(omit)
    given = {"assembly": assembly, "omit": omit, "min_plddt": min_plddt}
    options = {k: v for k, v in (given | {"voxel_size_angstrom": voxel_size_angstrom}).items() if v}
    kind = kind_of(path)
    if kind in (Kind.MODEL, Kind.TEXT):
        from oe_framework.io.models import read_model  # Only models need gemmi.

        try:
            model = read_model(path, assembly=assembly, omit=omit, min_plddt=min_plddt)
            return attrs.evolve(model, options=options)
        except MemoryError:
            raise InputError(
                f"{path}: its assembly has too many atoms for the memory. Give a map, or another "
                "--assembly"
            ) from None
    if kind is not Kind.BINARY:
        raise InputError(
            f"{path}: this is {kind.value}. The homolog must be an MRC or CCP4 map, or a PDB or "
            "mmCIF model"
        )
    if assembly is not None or omit or min_plddt is not None:
        raise InputError(f"{path}: this is a map. --assembly, --omit and --min-plddt need a model")
    return attrs.evolve(read_map(path, voxel_size_angstrom=voxel_size_angstrom), options=options)


def list_particles(path: Path, reading: Reading) -> Listing:
    """Return every row of a file of particles, whatever its kind."""
    match kind := kind_of(path):
        case Kind.STAR | Kind.TEXT:
            return list_star(path, needs_ctf=not reading.no_ctf)
        case Kind.CISTEM:
            return list_cistem(path)
        case Kind.CS:
            return list_cs(path, read_job(path), reading)
        case Kind.CSG:
            return list_cs(path, read_group(path), reading)
        case Kind.BINARY:
            return _list_stack(path, reading)
    raise InputError(
        f"{path}: this is {kind.value}. {_ADVICE.get(kind, 'Give a STAR or .cs file of particles')}"
    )


def _list_stack(path: Path, reading: Reading) -> Listing:
    is_described = reading.no_ctf and reading.pixel_size_angstrom is not None
    if looks_like_map(path, roughly=not is_described):
        raise InputError(
            f"{path}: this looks like a 3D map, not particles. {_ORDER}. If it is a stack, "
            "name it .mrcs"
        )
    stack = Stack.open(path)
    if not is_described:
        raise InputError(
            f"{path}: a bare stack has no CTF and no reliable pixel size (its header says "
            f"{stack.pixel_size_angstrom:g} Å). Give its STAR or .cs file, or --pixel-size with "
            "--no-ctf"
        )
    rows = np.arange(len(stack))
    return Listing(
        path=path,
        files=[str(stack.path)],
        owners=0 * rows,
        indices=rows,
        columns={},
        numbers=rows,
        where=lambda _: str(path),
    )
