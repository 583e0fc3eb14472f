import json

import numpy as np
import pytest
import safetensors.numpy
from sklearn import metrics

import pathembed
from pathembed.analysis.classifiers.classifier import softmax
from pathembed.analysis.classifiers.classifier_file import load_classifier
from pathembed.analysis.training import attention
from pathembed.analysis.training.scores import measure
from tests.analysis import cohorts
from tests.analysis.cohorts import table
from tests.support import processes
from tests.support.vectors import slide_file, tiles_file


def test_the_command_prints_json_alone_and_a_seed_gives_the_same_file(tmp_path):
    cohorts.tiles(tmp_path / "t.h5", ("=1+1", "<img src=x>", "正常"))
    run = processes.pathembed("train", "t.h5", "--out", "a/c.safetensors", "--json", "--seed", 3, cwd=tmp_path)
    summary = json.loads(run.stdout)
    assert (summary["accuracy"], summary["auc"], summary["classes"]) == (1, 1, ["<img src=x>", "=1+1", "正常"])
    assert 0.8 < summary["intervals"]["accuracy"][0] < 0.9 and "scale of t.h5 is not known" in run.stderr
    page, rows = (tmp_path / "a/c.html").read_text(), (tmp_path / "a/c.out-of-fold.csv").read_text()
    assert "&lt;img src=x&gt;" in page and "<img" not in page and ",'=1+1" in rows and ",=" not in rows
    pathembed.train(tmp_path / "t.h5", again := tmp_path / "d.safetensors", seed=3)
    assert again.read_bytes() == (tmp_path / "a/c.safetensors").read_bytes()


def test_a_patients_own_look_earns_no_score(tmp_path):
    random = np.random.default_rng(0)
    looks = np.repeat(random.normal(size=(40, 64)), 6, axis=0)
    path = tiles_file(tmp_path / "t.h5", looks + random.normal(0, 0.05, looks.shape), map(str, range(240)))
    rows = [[at, at // 6 % 2, at // 6] for at in range(240)]
    leaky = pathembed.train(path, tmp_path / "c", labels=table(tmp_path / "l.csv", "name,label,age", rows))
    honest = pathembed.train(path, tmp_path / "c", labels=table(tmp_path / "l.csv", "name,label,patient", rows))
    assert leaky["auc"] > 0.99 and "may be too high" in " ".join(leaky["warnings"])
    assert honest["intervals"]["auc"][0] < 0.5 and honest["auc"] < 0.7


def test_attention_finds_a_lesion_that_the_mean_hides(tmp_path):
    for at in range(24):
        vectors = cohorts.vectors(100, seed=at) + cohorts.vectors(1, seed=100 + at) / 2
        vectors[at] += np.resize([3, -3], cohorts.DIMENSIONS) * (at % 2)
        slide_file(tmp_path / f"f/{at}.h5", vectors)
    labels = table(tmp_path / "l.csv", "slide,label", [[at, at % 2] for at in range(24)])
    scores = {
        kind: pathembed.train(tmp_path / "f", tmp_path / kind, labels=labels, aggregate=kind, folds=2)["auc"]
        for kind in ("mean", "attention")
    }
    assert scores["mean"] < 0.8 and scores["attention"] > 0.95
    prediction = load_classifier(tmp_path / "attention").predict(vectors)
    assert prediction.attention.argmax() == 23 and prediction.heat[23, 1] > 0.9


def test_with_too_few_patches_attention_is_even_and_says_so(tmp_path, caplog):
    for index in range(6):
        vectors = np.random.default_rng(index).normal(index % 2, 1, (4, 256)).astype(np.float32)
        slide_file(tmp_path / f"f/{index}.h5", vectors)
    labels = table(tmp_path / "l.csv", "slide,label", [[index, index % 2] for index in range(6)])
    summary = pathembed.train(tmp_path / "f", tmp_path / "model", labels=labels, aggregate="attention", folds=3)
    assert summary["auc"] == 1 and "too few patches to learn attention" in caplog.text
    assert np.ptp(load_classifier(tmp_path / "model").predict(vectors).attention) == 0


def test_attentions_gradient_is_that_of_its_loss():
    random = np.random.default_rng(0)
    parameters = [random.normal(0, 0.5, shape).astype(np.float32) for shape in ((5, 6), 6, 3, (5, 3), 3)]
    vectors, centre, scale = (random.uniform(0.5, 2, shape).astype(np.float32) for shape in ((7, 5), 5, 5))

    def loss(index, change):
        changed = [each + change if at == index else each for at, each in enumerate(parameters)]
        head, pooling = attention.network(changed, centre, scale)
        return -np.log(softmax(pooling(vectors) @ head(vectors))[1])

    for index, slope in enumerate(attention.gradient(parameters, vectors, 1, centre, scale)):
        step = (0.02 * slope / np.linalg.norm(slope)).astype(np.float32)
        assert (loss(index, step) - loss(index, -step)) / 0.04 == pytest.approx(np.linalg.norm(slope), rel=0.02)


def test_scores_are_scikit_learns():
    random = np.random.default_rng(0)
    classes = random.choice(3, 200, p=[0.6, 0.3, 0.1])
    probabilities = softmax(random.integers(3, size=(200, 3)) + np.eye(3)[classes]).round(2)  # with ties
    scores, given = measure(classes, probabilities, np.arange(200), 0), probabilities.argmax(axis=1)
    auc = np.mean([metrics.roc_auc_score(classes == each, probabilities[:, each]) for each in range(3)])
    expected = [metrics.accuracy_score(classes, given), metrics.balanced_accuracy_score(classes, given), auc]
    assert [each.value for each in scores.values()] == pytest.approx(expected)
    assert all(each.low < each.value < each.high for each in scores.values())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "other", "model_sha256": "b" * 64}, r"s0.h5 is of seeded .* and .*s1.h5 is of other"),
        ({"model_sha256": "b" * 64}, "SHA-256 aaaa.*SHA-256 bbbb"),
        ({"mpp": 1.0}, "112 µm.*224 µm"),
        ({"icc": "SRGB"}, "NONE.*SRGB"),
    ],
)
def test_a_mixed_cohort_is_refused_naming_both(tmp_path, change, message):
    labels = table(tmp_path / "l.csv", "slide,label", cohorts.slides(tmp_path / "f"))
    slide_file(tmp_path / "f/s1.h5", cohorts.vectors(3), **change)
    with pytest.raises(pathembed.PathologyError, match=message):
        pathembed.train(tmp_path / "f", tmp_path / "c", labels=labels)


def test_another_precision_or_a_near_scale_is_no_refusal(tmp_path):
    labels = table(tmp_path / "l.csv", "slide,label", cohorts.slides(tmp_path / "f", mpp=0.48))
    slide_file(tmp_path / "f/s1.h5", cohorts.vectors(3, 1), precision="bfloat16", mpp=0.52)
    (warning,) = pathembed.train(tmp_path / "f", tmp_path / "c", labels=labels)["warnings"]
    assert "float32" in warning and "bfloat16" in warning


def test_damaged_features_are_named_and_other_files_are_kept(tmp_path):
    labels = table(tmp_path / "l.csv", "slide,label", cohorts.slides(tmp_path / "f"))
    safetensors.numpy.save_file({"weight": np.ones(3)}, weights := tmp_path / "model.safetensors")
    with pytest.raises(pathembed.PathologyError, match="no classifier, so it is kept"):
        pathembed.train(tmp_path / "f", weights, labels=labels)
    slide_file(tmp_path / "f/s3.h5", np.full((2, cohorts.DIMENSIONS), np.nan))
    with pytest.raises(pathembed.PathologyError, match=r"s3\.h5 has values that are not numbers"):
        pathembed.train(tmp_path / "f", tmp_path / "c", labels=labels)
    (tmp_path / "f/s3.h5").write_bytes((tmp_path / "f/s2.h5").read_bytes()[:900])
    with pytest.raises(pathembed.PathologyError, match=r"s3\.h5 cannot be read"):
        pathembed.train(tmp_path / "f", tmp_path / "c", labels=labels)


def test_every_damage_to_a_classifier_is_noticed(tmp_path):
    cohorts.tiles(tmp_path / "t.h5")
    pathembed.train(tmp_path / "t.h5", path := tmp_path / "c.safetensors", folds=2)
    whole = path.read_bytes()
    flipped = (whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(len(whole)))
    for data in (b"", whole[:-1], whole[:50], b"version https://git-lfs.github.com/spec/v1\n", *flipped):
        path.write_bytes(data)
        with pytest.raises(pathembed.PathologyError, match=r"c\.safetensors"):
            load_classifier(path)
    path.write_bytes(whole.replace(b'format\\": 1', b'format\\": 2'))
    with pytest.raises(pathembed.PathologyError, match="Upgrade"):
        load_classifier(path)
