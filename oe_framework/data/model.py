"""What a map that was made from an atomic model remembers of it."""

import attrs

from oe_framework.maths.arrays import Array

# Protein with its hydrogens, for each unit of the other atoms' numbers: that of the mean residue
# (Senko et al. 1995, doi:10.1016/1044-0305(95)00017-8). Nucleic acid has 2.08.
KDA_PER_ATOMIC_NUMBER = 2.15e-3


@attrs.frozen(kw_only=True, eq=False)
class Model:
    """The whole assembly. The arrays have a row for each atom of an amino acid or a nucleotide.

    Attributes:
        positions_angstrom: (n, 3) in the file's own frame.
        chains, residue_numbers: as the file has them. The copies of a chain share its name.
    """

    mass_kda: float
    positions_angstrom: Array
    chains: Array
    residue_numbers: Array
