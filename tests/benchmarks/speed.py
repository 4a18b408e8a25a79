"""Time `oe` on this machine, as ratios to the cost of reading and transforming the images.

    python tests/benchmarks/speed.py [basic | scale | sorting | search | resolution] [--folder DIR]

It simulates its own particles, and keeps them in DIR for the next run. Run nothing beside it.
"""

import argparse
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import mrcfile
import numpy as np
from distributed import Client
from scipy import fft

import oe_framework
from oe_framework.projection import kernels
from oe_framework.projection.search import Templates

USUAL = "--symmetry", "C4", "-n", 26_000, "--box", 96, "--pixel-size", 2.6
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
    return simulated(folder / "usual", *USUAL)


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


def rows_of(star):
    return [line for line in star.read_text().splitlines() if "@" in line]


def listed(star, name, rows):
    """Write a STAR file beside one, with its header and other rows."""
    header = [line for line in star.read_text().splitlines() if "@" not in line]
    star.with_name(name).write_text("\n".join(header + rows) + "\n")
    return star.with_name(name)


def tenfold(star):
    """Links would count as one image each, so these are copies: 10 GB."""
    many = []
    for copy in range(10):
        if not star.with_name(f"set{copy}").exists():
            star.with_name(f"set{copy}").mkdir()
            for stack in star.parent.glob("*.mrcs"):
                shutil.copy(stack, star.with_name(f"set{copy}"))
        many += [row.replace("@", f"@set{copy}/") for row in rows_of(star)]
    return listed(star, "many.star", many)


def scale(folder):
    star = usual(folder)
    rows, many = rows_of(star), tenfold(star)
    assert len(oe_framework.read_particles(many)) == 10 * len(rows)
    small, particles = [], oe_framework.read_particles(star)
    star.with_name("small").mkdir(exist_ok=True)
    for start in range(0, len(rows), 10):
        name = f"small/{start}.mrcs"
        mrcfile.write(star.parent / name, particles[start : start + 10].images(), overwrite=True)
        small += [
            f"{i + 1}@{name} {row.partition(' ')[2]}"
            for i, row in enumerate(rows[start : start + 10])
        ]
    moments(many)  # To fill the page cache.
    moments(star)
    base = moments(star)
    report("26,000 images", base, base[0], "first")
    report("260,000 images", moments(many), base[0], "first")
    for order, these in (
        ("sorted", small),
        ("shuffled", random.Random(0).sample(small, len(small))),
    ):
        measured = moments(listed(star, f"{order}.star", these))
        report(f"26,000 in 2,600 stacks, {order}", measured, base[0], "first")
    million = listed(star, "million.star", (rows_of(many) * 4)[:1_000_000])
    began = time.perf_counter()
    oe_framework.read_particles(million)
    print(f"A STAR file of a million rows is read in {time.perf_counter() - began:.1f} s.")


def reconstructed(star, run):
    homolog = star.with_name("homolog.mrc")
    oe("reconstruct", star, homolog, "--symmetry", "C4", "--resolution", 10, "-o", run)
    return run


def sorting(folder):
    """On threads, and then on Dask worker processes of which one is killed on the way."""
    mixture = simulated(folder / "mixture", *USUAL, "--occupancy", 0.5)
    os.environ["MALLOC_TOP_PAD_"] = "67108864"  # For the workers, as docs/large-data.md advises.
    ours, theirs, first = folder / "threads.star", folder / "dask.star", None
    for kind, few in (("one state", usual(folder)), ("a mixture", mixture)):
        for count, star in (("26,000", few), ("260,000", tenfold(few))):
            run = reconstructed(star, folder / "run")
            measured = oe("assign", run, "-o", ours)
            first = first or measured[0]
            report(f"{kind}, {count}, threads", measured, first, "first")
            with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
                victim = min(client.run(os.getpid).values())
                threading.Timer(0.8 * measured[0], os.kill, (victim, signal.SIGKILL)).start()
                measured = oe("assign", run, "-o", theirs, "--scheduler", client.scheduler.address)
                assert victim not in client.run(os.getpid).values()
                usage = client.run(resource.getrusage, resource.RUSAGE_SELF).values()
            report(f"{kind}, {count}, Dask", measured, first, "first")
            print(f"  A worker took at most {max(each.ru_maxrss for each in usage) / 1e6:.2f} GB.")
            assert ours.read_bytes() == theirs.read_bytes()


def search(folder):
    """Compare the global search with a large matrix product, in turns and on one thread."""
    run, square = reconstructed(usual(folder), folder / "run"), np.ones((400, 400), np.float32)
    draw, draw_columns = Templates.draw, kernels.draw_columns
    seconds, operations, trials = np.zeros(2), np.zeros(2), []

    def counted(scores, *arguments):
        trials.append(scores.shape[1] * scores.shape[2])
        return draw_columns(scores, *arguments)

    def timed(templates, *arguments, **options):
        trials.clear()
        began = time.perf_counter()
        poses = draw(templates, *arguments, **options)
        between = time.perf_counter()
        square @ square
        seconds[:] += between - began, time.perf_counter() - between
        per_trial = templates.basis.size + templates.packed.size
        operations[:] += 2 * sum(trials) * per_trial, 2 * len(square) ** 3
        return poses

    Templates.draw, kernels.draw_columns = timed, counted
    oe_framework.assign(run, threads=1)
    ours, best = operations / seconds / 1e9
    print(f"The search: {ours:.0f} GFLOPS, {ours / best:.0%} of a matrix product's {best:.0f}.")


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
    suites = {suite.__name__: suite for suite in (basic, scale, sorting, search, resolution)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="?", choices=suites, default="basic")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "oe-benchmark"))
    options = parser.parse_args()
    suites[options.suite](options.folder)
