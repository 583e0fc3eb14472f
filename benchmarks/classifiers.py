"""`pathembed train`: its scores on real labelled tiles and on bags made of them, and its memory on a large cohort."""

import csv
import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np

import pathembed
from benchmarks.rig import Rig
from benchmarks.stand_ins.feature_files import SIDE, embedded_tiles, write_slide

_BAGS, _BAG_SIZE, _LESION = 100, 200, 0.02
_SLIDES, _PATCHES, _DISTINCT = 500, 10_000, 10
_NORMAL = re.compile(r"(?i)_n$|normal|benign")


def scores(rig: Rig, tiles: str | None) -> None:
    if not tiles:
        print("classifiers need --tiles: a folder or zip with a labels.csv of file, label and fold")
        return
    table = zipfile.Path(tiles, "labels.csv") if zipfile.is_zipfile(tiles) else Path(tiles, "labels.csv")
    rows, path = list(csv.DictReader(io.StringIO(table.read_text()))), embedded_tiles(rig, tiles)
    random = np.random.default_rng(0)
    labels = [each["label"] for each in rows]
    for title, given in (("their labels", labels), ("shuffled labels", random.permutation(labels))):
        listed = [(each["file"], label, each["fold"]) for each, label in zip(rows, given, strict=True)]
        _score(rig, f"{len(rows):,} tiles of {len(set(labels))} classes, with {title}", path, "name", listed)

    file, folds = pathembed.read_features(path), sorted({each["fold"] for each in rows})
    vectors = dict(zip(file.names or (), file.features, strict=True))
    (folder := rig.folder / "bags").mkdir()
    listed = []
    for number in range(_BAGS):
        # A bag draws on one fold's tiles, so no tile is both learnt and tested.
        own, is_positive = [each for each in rows if each["fold"] == folds[number % len(folds)]], number >= _BAGS / 2
        normal, carcinoma = (
            [vectors[each["file"]] for each in own if bool(_NORMAL.search(each["label"])) == wanted]
            for wanted in (True, False)
        )
        lesion = round(_BAG_SIZE * _LESION) * is_positive
        bag = np.concatenate([random.choice(normal, _BAG_SIZE - lesion), random.choice(carcinoma, lesion)])
        write_slide(folder / f"{number}.h5", random.permutation(bag))
        listed.append((str(number), "carcinoma" if is_positive else "normal", own[0]["fold"]))
    for aggregate in ("mean", "attention"):
        title = f"{_BAGS} bags of {_BAG_SIZE}, half with {_LESION:.0%} carcinoma, by {aggregate}"
        _score(rig, title, folder, "slide", listed, aggregate=aggregate)


def _score(rig: Rig, title: str, features: Path, key: str, rows: list[tuple[str, ...]], **options: str) -> None:
    with (table := rig.folder / "labels.csv").open("w", newline="") as file:
        csv.writer(file).writerows([(key, "label", "fold"), *rows])
    done = pathembed.train(features, rig.folder / "classifier.safetensors", labels=table, **options)
    shown = (f"{name} {done[name]:.3f} ({low:.3f} to {high:.3f})" for name, (low, high) in done["intervals"].items())
    print(f"classifiers {title}: {', '.join(shown)}")


def memory(rig: Rig, dimensions: int) -> None:
    """The files are hard links to a few, so the scores mean nothing."""
    for each in (folder := rig.folder / "cohort", drawn := rig.folder / "drawn"):
        each.mkdir()
    random, halves = np.random.default_rng(0), []
    for label, left in (("left", 0), ("right", 50)):
        ring = (np.array([[0, 0], [50, 0], [50, 100], [0, 100], [0, 0]]) + np.array([left, 0])) * SIDE
        geometry = {"type": "Polygon", "coordinates": [ring.tolist()]}
        halves.append({"type": "Feature", "geometry": geometry, "properties": {"classification": label}})
    for number in range(_SLIDES):
        if number < _DISTINCT:
            write_slide(folder / f"{number}.h5", random.standard_normal((_PATCHES, dimensions), np.float32))
        else:
            (folder / f"{number}.h5").hardlink_to(folder / f"{number % _DISTINCT}.h5")
        (drawn / f"{number}.geojson").write_text(json.dumps(halves))
    (table := rig.folder / "slides.csv").write_text("slide,label\n" + "".join(f"{n},{n % 2}\n" for n in range(_SLIDES)))
    for title, flags in {
        "mean": ("--labels", table),
        "attention": ("--labels", table, "--aggregate", "attention"),
        "annotations": ("--annotations", drawn),
    }.items():
        run = rig.run("train", folder, "--out", rig.folder / "large.safetensors", *flags)
        cohort = f"{_SLIDES} slides of {_PATCHES:,} x {dimensions}"
        print(f"training    {cohort}, by {title}: {run.megabytes:.0f} MB, {run.seconds:.0f} s")
