"""Time `oe` on this machine, as ratios to the cost of reading and transforming the images.

    python tests/benchmarks/speed.py [basic | scale | resolution] [--folder DIR]

It simulates its own particles, and keeps them in DIR for the next run. Run nothing beside it.
"""

import argparse
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mrcfile
from scipy import fft

import oe_framework

# A child's peak memory starts at its parent's, so commands start from this small process.
LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call([sys.executable, "-m", "oe_framework", *sys.argv[1:]], stdout=sys.stderr)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak / (1e9 if sys.platform == "darwin" else 1e6))
sys.exit(status)
"""


def oe(*arguments):
    """Run a command, and return its seconds and its peak memory in GB."""
    began = time.perf_counter()
    command = [sys.executable, "-S", "-c", LAUNCHER, *map(str, arguments), "--overwrite"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - began, float(done.stdout)


def report(label, measured, unit, unit_name):
    seconds, memory = measured
    print(
        f"{label:50} {seconds:7.1f} s {seconds / unit:7.2f} × {unit_name} {memory:6.2f} GB",
        flush=True,
    )


def simulated(folder, *options):
    if not (folder / "particles.star").exists():
        oe("simulate", "-o", folder, *options)
    return folder / "particles.star"


def usual(folder):
    return simulated(
        folder / "usual", "--symmetry", "C4", "-n", 26_000, "--box", 96, "--pixel-size", 2.6
    )


def floor(star):
    """Read every image and take its FFT, on every core."""
    began = time.perf_counter()
    for stack in star.parent.glob("*.mrcs"):
        with mrcfile.mmap(stack) as mrc:
            for start in range(0, len(mrc.data), 100):
                fft.rfft2(mrc.data[start : start + 100], workers=-1)
    return time.perf_counter() - began


def moments(star):
    return oe("moments", star, "--resolution", 10, "-o", star.with_suffix(".npz"))


def basic(folder):
    star = usual(folder)
    unit = min(floor(star), floor(star))
    whole = (
        "reconstruct",
        star,
        star.with_name("homolog.mrc"),
        "--symmetry",
        "C4",
        "--resolution",
        10,
        "-o",
        folder / "out",
    )
    print(f"26,000 images of 96 px. The floor is {unit:.2f} s.")
    report("moments", moments(star), unit, "floor")
    report(
        "reconstruct, anisotropic twicing",
        oe(*whole, "--estimator", "anisotropic-twicing"),
        unit,
        "floor",
    )
    report("reconstruct, no poses", oe(*whole, "--no-poses"), unit, "floor")
    report("reconstruct, default", oe(*whole), unit, "floor")


def scale(folder):
    star = usual(folder)
    lines = star.read_text().splitlines()
    header, rows = (
        [line for line in lines if "@" not in line],
        [line for line in lines if "@" in line],
    )

    def listing(name, rows):
        star.with_name(name).write_text("\n".join(header + rows) + "\n")
        return star.with_name(name)

    # Links would count as one image each, so these are copies: 10 GB.
    many = []
    for copy in range(10):
        star.with_name(f"set{copy}").mkdir(exist_ok=True)
        for stack in star.parent.glob("*.mrcs"):
            shutil.copy(stack, star.with_name(f"set{copy}"))
        many += [row.replace("@", f"@set{copy}/") for row in rows]
    assert len(oe_framework.read_particles(listing("many.star", many))) == 10 * len(rows)
    small, particles = [], oe_framework.read_particles(star)
    star.with_name("small").mkdir(exist_ok=True)
    for start in range(0, len(rows), 10):
        name = f"small/{start}.mrcs"
        mrcfile.write(star.parent / name, particles[start : start + 10].images(), overwrite=True)
        small += [
            f"{i + 1}@{name} {row.partition(' ')[2]}"
            for i, row in enumerate(rows[start : start + 10])
        ]
    moments(star.with_name("many.star"))  # To fill the page cache.
    moments(star)
    base = moments(star)
    report("26,000 images", base, base[0], "first")
    report("260,000 images", moments(listing("many.star", many)), base[0], "first")
    report(
        "26,000 in 2,600 stacks, sorted", moments(listing("sorted.star", small)), base[0], "first"
    )
    random.Random(0).shuffle(small)
    report(
        "26,000 in 2,600 stacks, shuffled",
        moments(listing("shuffled.star", small)),
        base[0],
        "first",
    )
    first = None
    for count, each in (("26,000", star), ("260,000", star.with_name("many.star"))):
        homolog, run = star.with_name("homolog.mrc"), folder / "run"
        oe("reconstruct", each, homolog, "--symmetry", "C4", "--resolution", 10, "-o", run)
        measured = oe("assign", run, "-o", folder / "sorted.star")
        first = first or measured[0]
        report(f"assign, {count} images", measured, first, "first")
    million, began = listing("million.star", (many * 4)[:1_000_000]), time.perf_counter()
    oe_framework.read_particles(million)
    print(f"A STAR file of a million rows is read in {time.perf_counter() - began:.1f} s.")


def resolution(folder):
    star = simulated(folder / "fine", "-n", 5000, "--box", 128, "--pixel-size", 2)
    print("5,000 images of 128 px, no symmetry.")
    units = {}
    for limit in (0.25, 0.375, 0.5):
        band, stored = ("--resolution", 2 / limit), folder / "fine.npz"
        whole = "reconstruct", stored, star.with_name("homolog.mrc"), *band, "-o", folder / "out"
        for name, call in {
            "the pass": ("moments", star, *band, "-o", stored),
            "then anisotropic twicing": (*whole, "--estimator", "anisotropic-twicing"),
            "or local-fit": whole,
            "the default, from the particles": (whole[0], star, *whole[2:]),
        }.items():
            measured = oe(*call)
            report(
                f"band limit {limit}: {name}",
                measured,
                units.setdefault(name, measured[0]),
                "first",
            )


if __name__ == "__main__":
    suites = {suite.__name__: suite for suite in (basic, scale, resolution)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="?", choices=suites, default="basic")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "oe-benchmark"))
    options = parser.parse_args()
    suites[options.suite](options.folder)
