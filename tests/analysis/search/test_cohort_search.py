import h5py
import numpy as np
import pytest

import pathembed
from pathembed.analysis.errors import MismatchError, NotFoundError
from pathembed.analysis.search import listing
from pathembed.analysis.search.cohort_search import CohortSearch
from pathembed.analysis.search.like import patch_named
from pathembed.model.networks.torch_files import write_matrix
from tests.support.vectors import SIDE, grid, slide_file


def drawn(seed, count=30, dimensions=16):
    return np.random.default_rng(seed).normal(size=(count, dimensions)).astype(np.float32)


def cosines(vectors, query):
    return vectors @ query / np.linalg.norm(vectors, axis=1) / np.linalg.norm(query)


def slides_of(hits):
    return {each.patches.entry.name for each in hits}


def test_hits_are_the_best_cosines_in_order(tmp_path):
    for seed in range(3):
        slide_file(tmp_path / f"{seed}.h5", drawn(seed))
    query = drawn(9)[0] * 7
    expected = cosines(np.concatenate([drawn(seed) for seed in range(3)]), query)
    hits = CohortSearch([tmp_path]).nearest(query, 5)
    best = np.argsort(-expected)[:5]
    assert [(int(each.patches.entry.name), each.row) for each in hits] == [divmod(each, 30) for each in best]
    assert [each.similarity for each in hits] == pytest.approx(expected[best], abs=2e-6)


def test_slides_come_change_and_go(tmp_path):
    search = CohortSearch([tmp_path])
    assert search.current().entries == []
    slide_file(tmp_path / "a.h5", drawn(0))
    slide_file(tmp_path / "b.h5", drawn(1))
    assert slides_of(search.nearest(drawn(0)[0], 99)) == {"a", "b"}
    assert slides_of(search.nearest(drawn(0)[0], 99, without="a")) == {"b"}
    (tmp_path / "a.h5").unlink()
    slide_file(tmp_path / "b.h5", drawn(2, 4))
    hits = search.nearest(drawn(2)[3], 99)
    assert (len(hits), hits[0].as_json()) == (4, {"slide": "b", "x": 3 * SIDE, "y": 0, "similarity": 1})


@pytest.mark.parametrize(
    "storage", [{"dtype": "f2"}, {"dtype": ">f8"}, {"chunks": (1, 16)}, {"compression": "gzip"}, {"shape": (1, 30, 16)}]
)
def test_vectors_are_read_however_they_are_stored(tmp_path, storage):
    with h5py.File(slide_file(tmp_path / "a.h5", drawn(0)), "r+") as file:
        del file["features"]
        file.create_dataset("features", data=drawn(0), **storage)
    patches = CohortSearch([tmp_path]).current().slide("a")
    assert patches.similarities(patches.vector(7)) == pytest.approx(cosines(drawn(0), drawn(0)[7]), abs=1e-3)


def test_a_point_picks_the_patch_whose_centre_is_nearest(tmp_path):
    slide_file(tmp_path / "a.h5", drawn(0, 3), grid(3) // 2)
    listed = CohortSearch([tmp_path]).current()
    assert [patch_named(listed, f"a:{x},{SIDE - 1}")[1] for x in (0, 335, 337, 2 * SIDE - 1)] == [0, 0, 1, 2]
    with pytest.raises(NotFoundError, match="nearest patch is at 448,0"):
        patch_named(listed, f"a:{2 * SIDE},0")


def test_a_hit_names_its_own_patch_where_patches_overlap(tmp_path):
    slide_file(tmp_path / "ours.h5", drawn(0), grid(30) // 2)
    with h5py.File(tmp_path / "stamp.h5", "w") as file:
        file.update(feats=drawn(1), coords=grid(30) / 9)
        file.attrs.update(unit="um", tile_size_um=112, tile_size_px=224)
    listed = CohortSearch([tmp_path]).current()
    for name, patches in listed.slides.items():
        assert [patch_named(listed, f"{name}:{patches.place_as_text(row)}")[1] for row in range(30)] == [*range(30)]


def test_damaged_files_are_left_out_by_name(tmp_path):
    slide_file(tmp_path / "a.h5", drawn(0))
    slide_file(tmp_path / "nan.h5", drawn(1) * np.nan)
    (tmp_path / "cut.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:3000])
    search = CohortSearch([tmp_path])
    assert slides_of(search.nearest(drawn(0)[0], 99)) == {"a"}
    assert {each.name for each in search.current().problems} == {"nan.h5", "cut.h5"}
    assert len(search.warnings) == 2


def test_files_of_two_encoders_are_listed_and_not_searched(tmp_path):
    slide_file(tmp_path / "a.h5", drawn(0))
    slide_file(tmp_path / "b.h5", drawn(1), model="other", model_sha256="b" * 64)
    search = CohortSearch([tmp_path])
    assert len(search.current().entries) == 2
    with pytest.raises(MismatchError, match=r"seeded.*other"):
        search.nearest(drawn(0)[0], 1)


def test_a_query_does_not_meet_files_of_another_encoder_that_replaced_its_own(tmp_path):
    slide_file(tmp_path / "a.h5", drawn(0))
    made_by = (search := CohortSearch([tmp_path])).current().provenance
    slide_file(tmp_path / "a.h5", drawn(1, 31), model="other", model_sha256="b" * 64)
    with pytest.raises(MismatchError, match=r"the query is of seeded.*just changed, is of other"):
        search.nearest(drawn(0)[0], 1, made_by=made_by)


def test_python_sees_a_new_file_at_once_among_many(tmp_path, monkeypatch):
    monkeypatch.setattr(listing, "_FILES_CHECKED_EACH_TIME", 0)
    monkeypatch.setattr(listing, "_SECONDS_A_FILE", 600)
    for count, name in enumerate("ab", 1):
        slide_file(tmp_path / f"{name}.h5", drawn(0, 1))
        assert len(pathembed.search(tmp_path, like="a:0,0")) == count


def test_a_tensor_is_not_hidden_by_its_file_of_coordinates(tmp_path):
    (tmp_path / "h5_files").mkdir()
    (tmp_path / "pt_files").mkdir()
    with h5py.File(tmp_path / "h5_files/a.h5", "w") as file:
        file["coords"] = grid(30)
    write_matrix(tmp_path / "pt_files/a.pt", (30, 16), [drawn(0)])
    slide_file(tmp_path / "lost+found/b.h5", drawn(1))
    assert [each.path.name for each in CohortSearch([tmp_path]).current().entries] == ["a.pt"]
