"""Figure 4: the toxin on TRPV1, from noisy images with ten defocus groups."""

from oe_framework.data.volume import Volume
from oe_framework.experiments.figures import Exhibit
from oe_framework.experiments.maps import Pair
from oe_framework.simulation import Microscope


def run(molecule: Volume, homolog: Volume, count: int = 26_000) -> Exhibit:
    pair = Pair.of(molecule, homolog, "C4", 96, 2.6)
    # Binning 192 px at 1.3 Å by two loses nothing within the band, and takes SNR 1/40 to 1/10.
    particles = Microscope(snr=4 / 40, defocus_groups=10).simulate(pair.truth, count).particles()
    return pair.outcome(
        f"trpv1: C4, {count:,} images, 10 defocus groups, SNR 1/40 at 1.3 Å (simulated as 1/10 at "
        "2.6 Å)",
        particles,
        (0.43, 0.56, 0.30),
        "x",
        "The paper used EMD-8117 and EMD-8118, separate experiments that differ everywhere by "
        "noise and sharpening, which twicing doubles. We put the homolog on the images' scale "
        "and fall-off first, and a model less its toxin differs nowhere else.",
    )
