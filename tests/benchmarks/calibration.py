"""How often the answer is wrong, over seeded experiments whose truth is known.

    python tests/benchmarks/calibration.py 0:60
    python tests/benchmarks/calibration.py 0:24 --real PARTICLES MODEL --symmetry D2

Each seed takes particles with their model, simulated unless you give your own, and does one thing:

    same          nothing
    cut, graft    cuts a piece out of the model, or grafts one onto it
    stranger      swaps the model for a made-up molecule of its size
    partial       plants a binder in the images, on a share of the symmetry copies, which fill
                  independently, together, cooperatively or apart
    contaminant   swaps the molecule in a share of the images for a made-up one

An answer is *withheld* if it is too little data, or a miss that its detection limit allows for.
Each run is judged twice: as it is by default, and from its moments alone.
Each mass is set beside its interval. A binder's occupancy and stoichiometry are too:
try `--only partial`.
Set rules on one range of seeds, and report on another.
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import attrs
import numpy as np
import scipy
import specimens
from lumps import NEAR_ANGSTROM, with_lump

from oe_framework import Particles, Reconstructor, Symmetry, Verdict, Volume, phantom
from oe_framework.cli.options import quietly
from oe_framework.data.volume import interior_level, magnified

KINDS = "same", "cut", "graft", "stranger", "partial", "contaminant"
FILLINGS = "independently", "together", "cooperatively", "apart"
STAGES = "default", "moments"
RIGHT, WITHHELD, WRONG = OUTCOMES = "right", "withheld", "wrong"
LEAST_KDA = 2.0  # Of a piece.
UNMODELLED_KDA = 1.5  # A real molecule may have this much that its model lacks, in each copy.


@attrs.frozen(kw_only=True, eq=False)
class Experiment:
    """The piece has `kda` in one copy, is on a `share` of the copies, and fills the `points`."""

    kind: str
    particles: Particles
    homolog: Volume
    kda: float = 0.0
    share: float = 1.0
    points: np.ndarray | None = None
    has: np.ndarray | None = None


def draw(kind, specimen, rng, filling="independently", piece_kda=None):
    molecule, particles, group = specimen.molecule, specimen.particles, specimen.group
    everyone, kda = np.arange(len(particles)), specimen.kda(molecule)
    kda = max(LEAST_KDA, min(30, kda * np.exp(rng.uniform(np.log(0.06), np.log(0.3)))))
    kda = piece_kda or kda
    if kind == "same":
        return Experiment(kind=kind, particles=particles, homolog=molecule)
    if kind == "stranger":
        return Experiment(kind=kind, particles=particles, homolog=stranger(molecule, group, rng))
    if kind == "contaminant":
        swap = stranger(molecule, rng.choice(["C1", "C4", "D3"]), rng).data - molecule.data
        rows = everyone[rng.random(len(everyone)) < rng.uniform(0.1, 0.4)]
        dirty = specimen.with_added([(attrs.evolve(molecule, data=swap), rows)])
        return Experiment(kind=kind, particles=dirty, homolog=molecule)

    changed, points = with_lump(molecule, group, kda, -1 if kind == "cut" else 1, rng)
    lump = attrs.evolve(molecule, data=changed.data - molecule.data)
    known = {"kind": kind, "kda": abs(specimen.kda(lump)), "points": points}
    if kind != "partial":
        return Experiment(**known, particles=particles, homolog=changed)
    share, each = rng.uniform(0.15, 0.7), copies(lump, points, group)
    has = filled(filling, share, (len(each), len(everyone)), rng)
    bound = specimen.with_added(
        [(copy, everyone[rows]) for copy, rows in zip(each, has, strict=True)]
    )
    return Experiment(**known, particles=bound, homolog=molecule, share=has.mean(), has=has)


def filled(filling, share, shape, rng):
    """Return (copies, particles): which have the binder."""
    luck = rng.random(shape)
    if filling == "together":
        return np.broadcast_to(luck[0] < share, shape)
    if filling == "cooperatively":
        return luck < rng.beta(2 * share, 2 * (1 - share), shape[1])
    if filling == "apart":  # Each particle has as near to the mean number as it can.
        return luck.argsort(axis=0) + rng.random(shape[1]) < share * shape[0]
    return luck < share


def stranger(molecule, group, rng):
    """Return a made-up molecule on the same grid, about as wide and as dense."""
    box, voxel = len(molecule.data), molecule.voxel_size_angstrom
    level = interior_level(molecule)
    reach = np.linalg.norm(np.argwhere(molecule.data > level / 2) - box // 2, axis=1).max()
    size = min(2 * round(reach / 0.68), box)
    other = phantom(
        str(group), box=size, voxel_size_angstrom=voxel, seed=int(rng.integers(1 << 30))
    )
    other = other[0].resampled(box, voxel)
    return attrs.evolve(other, data=other.data * level / interior_level(other))


def copies(lump, points, group):
    """Split a symmetric lump into its copies: each has the voxels that are nearest to it."""
    places = Symmetry(group).rotations @ points[0]
    axes = np.meshgrid(*lump.axes_angstrom(), indexing="ij")[::-1]
    nearest = scipy.spatial.KDTree(places).query(np.stack(axes, axis=-1))[1]
    return [attrs.evolve(lump, data=lump.data * (nearest == each)) for each in range(len(places))]


def judge(experiment, result, magnification):
    """Return the outcome, and the mass found over the true one. Both are means over the copies."""
    if result.verdict is Verdict.TOO_LITTLE_DATA:
        return WITHHELD, None
    is_stranger = experiment.kind == "stranger"
    if is_stranger or result.verdict is Verdict.DOES_NOT_FIT:
        return RIGHT if is_stranger and result.verdict is Verdict.DOES_NOT_FIT else WRONG, None
    found, stray, true = 0.0, 0.0, experiment.kda * experiment.share
    for site in result.sites:
        mass = site.mass_kda / site.fused * (site.occupancy or 1)
        if is_at_the_piece(site, experiment, magnification):
            found += mass
        else:
            stray += mass
    if stray > max(UNMODELLED_KDA, true / 3):
        return WRONG, None
    if not true:
        return RIGHT, None
    if found:
        return RIGHT if 0.5 < found / true < 1.5 else WRONG, found / true
    return WRONG if is_promised(experiment, result.record) else WITHHELD, None


def is_at_the_piece(site, experiment, magnification):
    if not experiment.kda or site.kind != ("missing" if experiment.kind == "graft" else "extra"):
        return False
    centre = (
        np.multiply(site.centre_in_homolog_angstrom, magnification) - experiment.homolog.middle()
    )
    return scipy.spatial.KDTree(experiment.points).query(centre)[0] < NEAR_ANGSTROM


def is_promised(experiment, record):
    """Say whether the piece is half as much again as the run said that it would have seen."""
    limit = record["detection_limit_kda"]
    if not limit:
        return False
    pairs = [(limit, 1.0)] + [
        tuple(each.values()) for each in record["detection_limit_occupancies"]
    ]
    return any(
        experiment.kda >= kda
        and experiment.share >= share
        and experiment.kda * experiment.share > 1.5 * kda * share
        for kda, share in pairs
    )


def counted(experiment, result, filling):
    """Set the binder's figures beside the truth, if the run gave any."""
    has = experiment.has
    sites = [s for s in result.sites if s.kind == "extra" and s.occupancy is not None]
    if has is None or not sites:
        return None
    site = max(sites, key=lambda each: each.mass_kda)
    true = np.bincount(has.sum(axis=0), minlength=len(has) + 1) / has.shape[1]
    is_whole = site.copies == len(has)  # Copies that touch on an axis are one site.
    intervals = zip(site.stoichiometry_intervals, true, strict=True) if is_whole else ()
    return {
        "said": f"{site.occupancy:.2f} {site.occupancy_interval} for {has.mean():.2f}, "
        f"{site.copies} copies {site.filling}, SNR {result.trust.poses.strength:.0f}",
        "occupancy": [site.occupancy_interval[0] <= has.mean() <= site.occupancy_interval[1]],
        "stoichiometry": [low - 1e-3 <= each <= high + 1e-3 for (low, high), each in intervals],
        "filling": [site.filling == filling] if site.filling else [],
    }


def covers_mass(experiment, result, magnification):
    """Say whether the true mass is in the interval of the site at the piece, if there is one."""
    sites = [s for s in result.sites if is_at_the_piece(s, experiment, magnification)]
    if len(sites) != 1:
        return None
    (site,) = sites
    true = experiment.kda * site.fused * (experiment.share if site.occupancy is None else 1)
    low, high = site.mass_interval_kda
    return {"said": f"{low:.1f} to {high:.1f} kDa for {true:.1f}", "holds": low <= true <= high}


def run(seed, specimen=None, only=None, piece_kda=None, stages=STAGES):
    """Return a seed's kind, and for each stage its (verdict, outcome, mass ratio)."""
    rng, kinds = np.random.default_rng(seed), only or KINDS
    kind, filling = kinds[seed % len(kinds)], FILLINGS[seed // len(kinds) % len(FILLINGS)]
    specimen = specimen or specimens.simulated(rng)
    experiment, magnification = (
        draw(kind, specimen, rng, filling, piece_kda),
        rng.uniform(0.98, 1.02),
    )
    homolog = magnified(experiment.homolog, 1 / magnification)
    reconstructor = Reconstructor(symmetry=specimen.group, recentre=False, threads=1)
    with quietly():
        result = reconstructor.run(experiment.particles, homolog)
        results = [result] + [reconstructor.run(result.moments, homolog) for _ in stages[1:]]
    judged = [(each.verdict, *judge(experiment, each, magnification)) for each in results]
    row = {"kind": kind, "group": specimen.group, "counted": counted(experiment, result, filling)}
    row["mass"] = covers_mass(experiment, result, magnification)
    return row | dict(zip(stages, judged, strict=True))


def summarise(rows, stages):
    for stage in stages:
        ratios = [row[stage][2] for row in rows if row[stage][2]]
        print(f"\n{stage}: median mass {np.median(ratios or [np.nan]):.2f} of the truth")
        for kind in KINDS:
            tally = Counter(row[stage][1] for row in rows if row["kind"] == kind)
            print(f"  {kind:12}", *(f"{each} {tally[each]:3} " for each in OUTCOMES))
    masses = [row["mass"]["holds"] for row in rows if row["mass"]]
    print(f"\nThe interval holds {sum(masses)} of {len(masses)} masses.")
    counts = [row["counted"] for row in rows if row["counted"]]
    print(f"\nOf the binders, {len(counts)} were counted. Right, or within the interval:")
    for name in ("occupancy", "stoichiometry", "filling"):
        holds = [each for count in counts for each in count[name]]
        print(f"  {name:14} {sum(holds)} of {len(holds)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("seeds", metavar="FIRST:END")
    parser.add_argument("--real", type=Path, nargs=2, metavar=("PARTICLES", "MODEL"))
    parser.add_argument("--symmetry", default="C1")
    parser.add_argument("--only", choices=KINDS, action="append", help="repeatable")
    parser.add_argument("--default-alone", action="store_true", help="skip the moments' verdict")
    parser.add_argument("--piece", type=float, metavar="KDA", help="in place of a random mass")
    parser.add_argument("--processes", type=int, metavar="N")
    options = parser.parse_args()
    with quietly():
        specimen = options.real and specimens.real(*options.real, options.symmetry)
    stages = STAGES[:1] if options.default_alone else STAGES
    seeds, rows = range(*map(int, options.seeds.split(":"))), []
    with ProcessPoolExecutor(options.processes) as pool:
        for seed, row in zip(
            seeds,
            pool.map(
                partial(
                    run,
                    specimen=specimen,
                    only=options.only,
                    piece_kda=options.piece,
                    stages=stages,
                ),
                seeds,
            ),
            strict=True,
        ):
            said = (
                f"{row[stage][1]:8} {row[stage][0]:24} {row[stage][2] or 0:.2f}" for stage in stages
            )
            print(
                f"{seed:5} {row['kind']:12} {row['group']:3}",
                *said,
                *((row[name] or {}).get("said", "") for name in ("mass", "counted")),
                flush=True,
            )
            rows.append(row)
    summarise(rows, stages)


if __name__ == "__main__":
    main()
