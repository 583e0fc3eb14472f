import logging
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from pathembed.analysis.search.cohort_search import CohortSearch
from tests.support.processes import eventually
from tests.support.vectors import slide_file

KINDS = np.random.default_rng(0).normal(size=(40, 48))
INDEXING = (
    "import sys, pathlib, numpy; from pathembed.analysis.search.cohort_search import CohortSearch; "
    "print(CohortSearch([pathlib.Path(sys.argv[1])], 0).nearest(numpy.load(sys.argv[2]), 1)[0].as_json())"
)


def mixed(seed, count=1500):
    random = np.random.default_rng(seed)
    return (random.dirichlet(np.full(len(KINDS), 0.1), count) @ KINDS).astype(np.float32)


@pytest.fixture
def folder(tmp_path):
    for seed in range(4):
        slide_file(tmp_path / "out" / f"{seed}.h5", mixed(seed))
    return tmp_path / "out"


def indexed(*places):
    return CohortSearch(places, most_exact=0)


def files_of(folder):
    return {each.name: each.stat().st_mtime_ns for each in folder.glob(".pathembed/.search/*.npz")}


def assert_as_exact(search, queries=None, **options):
    exact, shares = CohortSearch(search.places), []
    for query in mixed(99, 10) if queries is None else queries:
        found, truth = ([each.as_json() for each in one.nearest(query, 10, **options)] for one in (search, exact))
        expected = {(each["slide"], each["x"], each["y"]): each["similarity"] for each in truth}
        for hit in found:
            if similarity := expected.get((hit["slide"], hit["x"], hit["y"])):
                assert hit["similarity"] == pytest.approx(similarity, abs=2e-6)
                shares.append(0.1)
    assert sum(shares) >= 0.95 * (10 if queries is None else len(queries))


def test_a_small_cohort_gets_no_index(folder):
    CohortSearch([folder]).nearest(mixed(9)[0], 3)
    assert not (folder / ".pathembed").exists()


def test_only_slides_that_come_or_change_are_coded(folder):
    assert_as_exact(search := indexed(folder))
    before = files_of(folder)
    assert len(before) == 5
    (folder / "0.h5").unlink()
    slide_file(folder / "1.h5", mixed(11))
    slide_file(folder / "4.h5", mixed(4))
    for each in (search, indexed(folder)):
        assert_as_exact(each, [mixed(0)[0], mixed(1)[0], mixed(11)[0], mixed(4)[0]])
        assert len(files_of(folder)) == 5 and len(files_of(folder).items() & before.items()) == 3


def test_the_index_survives_a_move_and_a_search_of_some_files(folder):
    indexed(folder).nearest(mixed(9)[0], 1)
    before, moved = files_of(folder), folder.rename(folder.with_name("moved"))
    assert_as_exact(indexed(moved / "1.h5", moved / "2.h5"))
    assert files_of(moved) == before


def test_a_cohort_that_has_grown_much_is_indexed_anew(folder):
    indexed(folder / "0.h5").nearest(mixed(9)[0], 1)
    before = files_of(folder)
    slide_file(folder / "4.h5", mixed(4))
    assert_as_exact(indexed(folder))
    assert not files_of(folder).items() & before.items()


def test_a_cohort_whose_files_were_all_replaced_is_indexed_anew(folder):
    (search := indexed(folder)).nearest(mixed(9)[0], 1)
    before = files_of(folder)
    for seed in range(4):
        slide_file(folder / f"{seed}.h5", mixed(seed) + KINDS[0] * 3)
    assert_as_exact(search, mixed(99, 10) + KINDS[0] * 3)
    assert not files_of(folder).items() & before.items()


def test_other_slides_are_found_behind_a_slide_that_is_like_no_other(folder):
    slide_file(folder / "own.h5", (own := mixed(5, 20_000) / 10 + KINDS[0] + KINDS[1]))
    assert_as_exact(indexed(folder), own[:5], without="own")


@pytest.mark.parametrize("pattern", ["quantiser.npz", "*.codes.npz"])
@pytest.mark.parametrize("damage", [lambda data: data[:500], lambda data: data[:2000] + b"\xff" * 999 + data[2999:]])
def test_a_damaged_index_is_made_again(folder, pattern, damage):
    indexed(folder).nearest(mixed(9)[0], 1)
    (path := next(folder.glob(f".pathembed/.search/{pattern}"))).write_bytes(damaged := damage(path.read_bytes()))
    assert_as_exact(indexed(folder))
    assert path.read_bytes() != damaged


def test_a_file_that_is_not_numbers_does_not_spoil_the_index(folder):
    slide_file(folder / "bad.h5", mixed(5) * np.inf)
    assert_as_exact(search := indexed(folder))
    assert "bad.h5 has values that are not numbers" in search.warnings[0]


def test_a_folder_that_takes_no_index_is_searched_all_the_same(folder, caplog):
    (folder / ".pathembed").touch()  # permissions would not stop root
    assert_as_exact(search := indexed(folder))
    assert "cannot be kept up to date" in search.warnings[0]
    with caplog.at_level(logging.INFO):
        (server := indexed(folder)).keep_indexed()
        eventually(lambda: "holds 4 of 4 slides" in caplog.text)
        slide_file(folder / "4.h5", mixed(4))
        assert_as_exact(server, mixed(4)[:5])
        eventually(lambda: "holds 5 of 5 slides" in caplog.text)
    assert caplog.text.count("Making a search index") == 1


def test_two_processes_finish_what_a_killed_one_began(folder):
    for seed in range(4, 40):
        slide_file(folder / f"{seed}.h5", mixed(seed, 300))
    np.save(folder.parent / "query.npy", query := mixed(39, 300)[7])
    command = [sys.executable, "-c", INDEXING, str(folder), str(folder.parent / "query.npy")]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as killed:
        eventually(lambda: files_of(folder) or killed.poll() is not None)
        os.kill(killed.pid, signal.SIGKILL)
    (folder / ".pathembed/.search/.1-1.partial").write_bytes(b"PK")
    begun = files_of(folder)
    runs = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    expected = CohortSearch([folder]).nearest(query, 1)[0].as_json()
    assert [each.communicate()[0].strip() for each in runs] == [str(expected)] * 2
    assert len(list(folder.glob(".pathembed/.search/*"))) == 42 and files_of(folder).items() >= begun.items()
