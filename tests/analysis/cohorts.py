"""Small cohorts of seeded vectors, where a class is a direction."""

import json

import numpy as np

from tests.support.vectors import SIDE, slide_file, tiles_file

DIMENSIONS = 16


def vectors(count, direction=None, seed=0):
    values = np.random.default_rng(seed).normal(size=(count, DIMENSIONS)).astype(np.float32)
    if direction is not None:
        values[:, direction] += 8
    return values


def slides(folder, count=12, **attributes):
    """The odd ones are tumour. Gives the rows of a table."""
    for index in range(count):
        slide_file(folder / f"s{index}.h5", vectors(20, index % 2, index), **attributes)
    return [[f"s{index}", ["normal", "tumour"][index % 2]] for index in range(count)]


def halves(path, seed=0, **attributes):
    """Ten patches across and four down, of which the left half is tumour."""
    left = (np.arange(40) % 10 < 5)[:, None]
    return slide_file(path, np.where(left, vectors(40, 1, seed), vectors(40, 0, seed + 99)), **attributes)


def tiles(path, folders=("normal", "tumour"), count=10):
    names = [f"{folder}/{index}.png" for folder in folders for index in range(count)]
    tiles_file(path, np.concatenate([vectors(count, at, at) for at in range(len(folders))]), names)
    return names


def table(path, heading, rows, encoding="utf-8"):
    path.write_text("\n".join(",".join(map(str, row)) for row in [heading.split(","), *rows]) + "\n", encoding)
    return path


def box(label, left, top, right, bottom, shift=(0, 0)):
    """In patches."""
    ring = np.array([[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]) * SIDE - shift
    about = {"objectType": "annotation"} | ({"classification": {"name": label}} if label else {})
    return {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring.tolist()]}, "properties": about}


def annotate(path, *features):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
