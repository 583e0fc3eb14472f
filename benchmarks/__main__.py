"""Measures pathembed on this machine. Run nothing else meanwhile."""

import argparse
import functools
import sys
from pathlib import Path

from benchmarks import (
    classifiers,
    gil,
    large_models,
    overload,
    peers,
    results,
    search,
    serving_speed,
    slide_files,
    slide_runs,
    stages,
    tiles,
    viewer,
)
from benchmarks.rig import TRAINED_VIT, Rig
from benchmarks.soak.run import run_soak
from pathembed.model.engines import cpu
from pathembed.pathology.parallel import CORES

OTHERS = {
    "peers": lambda rig: peers.report(rig, arguments.turns, arguments.peers_python, arguments.tiles),
    "memory": serving_speed.memory,
    "start": serving_speed.start,
    "stages": stages.report,
    "vit-l": lambda rig: large_models.vit_l(rig, arguments.turns, arguments.peers_python),
    "vit-g": large_models.vit_g,
    "gil": gil.report,
    "slide": slide_runs.speed,
    "slide-memory": slide_runs.memory,
    "reading": lambda rig: slide_files.speed(rig, arguments.turns),
    "file-memory": slide_files.memory,
    "tiles": tiles.report,
    "results": results.report,
    "classifiers": lambda rig: classifiers.scores(rig, arguments.tiles),
    "training": lambda rig: classifiers.memory(rig, arguments.dimensions),
    "search": lambda rig: search.report(rig, arguments.tiles, arguments.vectors, arguments.dimensions),
    "viewer": lambda rig: viewer.report(rig, arguments.dimensions),
    "overload": overload.report,
    "soak": lambda rig: run_soak(rig, arguments.minutes),
}
NAMES = [*serving_speed.LOADS, *OTHERS]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; all by default")
parser.add_argument("--model", default=TRAINED_VIT, help="a model that takes 224 pixels, or 'seeded' without the hub")
parser.add_argument("--turns", type=int, default=5, help="how often each server is measured")
parser.add_argument(
    "--peers-python",
    "--timm-python",
    type=Path,
    default=".venv/peers/bin/python",
    help="the Python that has torch and the other peers, which `make peers` installs",
)
parser.add_argument("--minutes", type=float, default=10, help="how long the soak lasts")
parser.add_argument("--tiles", help="a folder or zip of real tiles, for peers, classifiers and search")
parser.add_argument("--vectors", type=int, default=5_000_000, help="how many are searched")
parser.add_argument("--dimensions", type=int, default=384, help="of those vectors, up to 1280")
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"unknown measurement {unknown.pop()}")

sys.stdout.reconfigure(line_buffering=True)
print(f"{cpu.name()}, {CORES} cores, {'with' if cpu.has_bfloat16() else 'no'} bfloat16")
print(f"model: {arguments.model}")
with Rig(arguments.model) as rig:
    for name in arguments.names or NAMES:
        OTHERS.get(name, functools.partial(serving_speed.compare, name=name, turns=arguments.turns))(rig)
