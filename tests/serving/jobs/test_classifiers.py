"""`serve --classifier`: from an accession number to a heatmap and scores at every output."""

import base64
import functools
import io
import threading
import uuid
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from dicomweb_client import DICOMwebClient
from werkzeug import Response

from pathembed.analysis.classifiers.classifier import RESEARCH_ONLY, Classifier, Linear
from pathembed.analysis.classifiers.classifier_file import save_classifier
from pathembed.analysis.provenance import Provenance
from pathembed.model.networks.weights import open_weights
from pathembed.serving.jobs.classifiers import Classifiers
from pathembed.serving.jobs.request.parse import parse_request
from tests.serving.jobs.test_pipelines import Next, call_back
from tests.serving.jobs.test_requests import OPEN, PACS
from tests.support.cluster import Cluster
from tests.support.dicom import slide
from tests.support.jobs import by_accession, by_uid, dimse, ended, fhir_at, job, post, read_result, run, submit, web
from tests.support.processes import eventually, free_port, pathembed, serve
from tests.support.segmentations import dciodvfy_errors, heat_at, scores_in
from tests.support.slides import SECTION, pyramid

MADE_BY = Provenance(432, "sampler", precision="float32", icc="NONE", patch_um=112, mpp=0.5)
# The sampler's vectors are pixels, so this calls a patch a lesion if it has little green.
HEAD = Linear(np.tile(np.float32([[0, 0], [0, -0.3], [0, 0]]), (144, 1)), np.float32([0, 12]))
LESION = slice(448, 896), slice(896, 1344)
STAINED = SECTION.copy()
STAINED[LESION] //= np.uint8([1, 8, 1])


def saved(path, classes=("normal", "lesion"), **changes):
    save_classifier(Classifier("patch", classes, replace(MADE_BY, **changes), HEAD), path)
    return path


def results(pacs, level, modality):
    return [pydicom.dcmread(io.BytesIO(each)) for each in pacs.results_in(level, modality)]


def assert_on_the_lesion(segmentation, pacs, level, side=224):
    """Gives the share of patches that are lesion."""
    _, coords = read_result(pacs.results_in(level)[0])
    points = np.concatenate([coords + each for each in (1, side - 1)])
    is_lesion = ((points >= (896, 448)) & (points < (1344, 896))).all(axis=1)
    heat = heat_at(segmentation, level, points)
    assert 0 < is_lesion.sum() < len(points)
    assert np.array_equal(heat[:, 1] > 0.5, is_lesion)
    assert heat.sum(axis=1) == pytest.approx(1, abs=0.005)
    return heat[:, 1].mean()


@pytest.fixture(scope="module")
def classifying(model_flags, sampler, tmp_path_factory):
    folder = tmp_path_factory.mktemp("classifiers")
    with open_weights(str(sampler)) as weights:
        save = functools.partial(saved, model_sha256=weights.sha256)
    files = save(folder / "colon.st"), save(folder / "copy.st"), save(folder / "結腸.st", ("正常", "病変"))
    with serve(*model_flags, *(word for each in files for word in ("--classifier", each))) as running:
        yield running


def test_an_accession_number_becomes_a_heatmap_on_the_right_tissue_at_every_output(classifying, pacs, fhir):
    pacs.add(level := slide(STAINED, AccessionNumber=uuid.uuid4().hex[:16]))
    with Next() as following:
        outputs = pacs.web, fhir_at(fhir), following.endpoint
        url = submit(classifying, job(by_accession(level.AccessionNumber), pacs.web, *outputs))
        call_back(handed := eventually(lambda: following.jobs)[0])
        status = ended(url)
    assert (status["details"], status["message"]) == ("Completed", "Embedded 1 slide.")
    made = {each.SeriesDescription: each for kind in ("ANN", "SEG", "SR") for each in results(pacs, level, kind)}
    assert len(made) == 5
    segmentation, report = made["Research only: heatmap of colon"], made["Research only: scores of colon"]
    assert dciodvfy_errors(segmentation, "Segmentation") == dciodvfy_errors(report, "ComprehensiveSR") == []
    share, scores = assert_on_the_lesion(segmentation, pacs, level), scores_in(report)
    assert scores == pytest.approx({"normal": 1 - share, "lesion": share}, abs=0.005)
    assert list(scores_in(made["Research only: scores of 結腸"])) == ["正常", "病変"]

    archive, study = DICOMwebClient(f"{classifying.url}/results"), level.StudyInstanceUID
    for listing in (handed["inputMetadata"], status["outputResources"][0]):
        listed = {each["SeriesInstanceUID"] for each in listing["studies"][0]["series"]}
        assert listed == {each.SeriesInstanceUID for each in made.values()}
    assert {each.SOPInstanceUID for each in archive.retrieve_study(study)} == {e.SOPInstanceUID for e in made.values()}
    (found,) = archive.search_for_studies(search_filters={"StudyInstanceUID": study, "ModalitiesInStudy": "SEG"})
    assert found["00080061"]["Value"] == ["ANN", "SEG", "SR"]
    uids = study, segmentation.SeriesInstanceUID, segmentation.SOPInstanceUID
    assert b"".join(archive.retrieve_instance_frames(*uids, [1, 2])) == segmentation.PixelData
    for series in made.values():
        assert archive.retrieve_series_metadata(study, series.SeriesInstanceUID)
    with pytest.raises(OSError, match="404"):
        archive.retrieve_instance_frames(*uids, [3])

    assert len(status["outputResources"][1]["resources"]) == len(fhir.resources) == 3 + 2 * 5
    (observation,) = [each for each in fhir.resources.values() if "of colon" in each.get("code", {}).get("text", "")]
    assert {each["code"]["text"]: each["valueQuantity"]["value"] for each in observation["component"]} == scores
    assert (observation["valueCodeableConcept"]["text"], observation["note"][0]["text"]) == ("normal", RESEARCH_ONLY)
    assert observation["meta"]["security"][0]["code"] == "HRESCH"
    document = fhir.resources[observation["derivedFrom"][0]["reference"]]
    binary = fhir.resources[document["content"][0]["attachment"]["url"]]
    assert pydicom.dcmread(io.BytesIO(base64.b64decode(binary["data"]))).PixelData == segmentation.PixelData


def test_over_dimse_the_heatmap_is_placed_by_a_finest_level_that_was_never_fetched(classifying, pacs, ports):
    levels = pyramid(STAINED, mpp=0.25, ImageOrientationSlide=[0, 1, 0, -1, 0, 0])
    # As converters write a coarser level.
    levels[1].FrameOfReferenceUID = pydicom.uid.generate_uid()
    levels[1].TotalPixelMatrixOriginSequence[0].XOffsetInSlideCoordinateSystem = 0
    pacs.add(*levels)
    status = run(classifying, by_uid(levels[0]), dimse("PACS", ports.pacs))
    assert status["details"] == "Completed", status
    assert len(results(pacs, levels[0], "SR")) == 2
    segmentation, _ = results(pacs, levels[0], "SEG")
    assert segmentation.SourceImageSequence[0].ReferencedSOPInstanceUID == levels[0].SOPInstanceUID
    assert segmentation.FrameOfReferenceUID == levels[0].FrameOfReferenceUID
    assert_on_the_lesion(segmentation, pacs, levels[0], side=448)


def test_an_archive_that_refuses_annotations_still_gets_the_rest(classifying, pacs, gateway):
    pacs.add(level := slide(STAINED))
    gateway.before = lambda request: Response(status=415) if b"EMBEDDINGS" in request.data else None
    assert run(classifying, by_uid(level), web(gateway.url))["details"] == "Failed"
    assert [len(pacs.results_in(level, each)) for each in ("ANN", "SEG", "SR")] == [0, 2, 2]


def test_what_does_not_fit_is_refused_naming_both(classifying, pacs):
    pacs.add(*(levels := pyramid(STAINED)))
    for parameters, words in (({"mpp": 1}, ("112 µm", "224 µm")), ({"icc": "srgb"}, ("has NONE", "has SRGB"))):
        reply = post(classifying, job(by_uid(levels[0]), pacs.web, parameters=parameters))
        assert reply.status_code == 422
        assert all(each in reply.json()["detail"] for each in ("the classifier colon", "the job", *words))
    with Next() as following:  # a named level's scale is known only once it is open
        status = run(classifying, by_uid(levels[1], "instance"), pacs.web, pacs.web, following.endpoint)
    assert (status["code"], following.jobs) == (415, [])
    assert all(each in status["reason"] for each in ("not classified", "colon has patches of 112", "slide has patches"))
    assert [len(pacs.results_in(levels[0], each)) for each in ("ANN", "SEG", "SR")] == [1, 0, 0]


@pytest.mark.parametrize(
    ("trained", "given", "used"),
    [
        ({"mpp": 0.499, "patch_um": 111.776}, {}, (0.5, 224, None, "NONE")),
        ({"mpp": 1.0, "patch_um": 256, "icc": "SRGB"}, {"overlap": 240}, (1, 256, None, "SRGB")),
        ({"mpp": 1.0, "patch_um": 256}, {"patchUm": 250}, (0.5, None, 250, "NONE")),
        ({"mpp": None, "patch_um": 256}, {}, (0.5, None, 256, "NONE")),
        ({"mpp": None, "patch_um": 224}, {"mpp": 1}, (1, None, None, "NONE")),
        ({"mpp": None, "patch_um": None}, {"mpp": 2}, (2, None, None, "NONE")),
    ],
)
def test_what_a_job_leaves_out_is_as_the_classifier_needs(tmp_path, trained, given, used):
    classifiers = Classifiers.load([saved(tmp_path / "a.st", **trained)])
    request, _ = parse_request(job(by_accession("A"), PACS, parameters=given), OPEN, "", classifiers.defaults)
    classifiers.require_parameters(chosen := request.parameters, 224)
    assert (chosen.mpp, chosen.patch_size, chosen.patch_um, chosen.icc) == used


def test_a_classifier_that_cannot_be_used_stops_the_start(model_flags, tmp_path):
    good, coarse = saved(tmp_path / "good.st"), saved(tmp_path / "coarse.st", patch_um=224, mpp=1)
    (damaged := tmp_path / "damaged.st").write_bytes(good.read_bytes()[:-9])
    foreign = saved(tmp_path / "foreign.st", model="uni", model_sha256="f" * 64)
    for files, words in (([damaged], ["is damaged"]), ([good, coarse], ["scales"]), ([foreign], ["uni", "sampler"])):
        flags = [word for each in files for word in ("--classifier", each)]
        result = pathembed("serve", *model_flags, *flags, "--port", free_port(), "--data-dir", tmp_path / "data")
        assert result.returncode == 1
        assert all(str(each) in result.stderr + result.stdout for each in (*files, *words))
        assert "Traceback" not in result.stderr + result.stdout


def test_results_arrive_once_across_kills(model_flags, pacs, gateway, fhir, tmp_path):
    pacs.add(level := slide(STAINED))
    port, reached, release, url = free_port(), threading.Event(), threading.Event(), None
    flags = [*model_flags, "--data-dir", tmp_path / "data", "--classifier", saved(tmp_path / "colon.st")]

    def hold(request, mark):
        if mark in request.data:
            reached.set()
            release.wait(120)

    for mark in (b"heatmap of colon", b"scores of colon"):  # each is stored, and its reply is lost
        reached.clear(), release.clear()
        gateway.after = lambda request, mark=mark: hold(request, mark)
        with serve(*flags, port=port, ready="/health/live") as server:
            url = url or submit(server, job(by_uid(level), pacs.web, fhir_at(fhir), web(gateway.url)))
            assert reached.wait(120)
            server.kill()
        release.set()
    with serve(*flags, port=port) as server:
        assert ended(url)["details"] == "Completed"
        kept = DICOMwebClient(f"{server.url}/results").search_for_instances()
    (_,), (segmentation,), (_,) = stored = [results(pacs, level, each) for each in ("ANN", "SEG", "SR")]
    assert [each["00080018"]["Value"][0] for each in kept] == [each.SOPInstanceUID for (each,) in stored]
    assert_on_the_lesion(segmentation, pacs, level)
    assert (len(gateway.requests), len(fhir.requests), len(fhir.resources)) == (5, 8, 8)


def test_workers_classify_at_the_classifiers_scale_and_colours(model_flags, pacs, tmp_path):
    pacs.add(level := slide(STAINED, ContainerIdentifier="S-1"))
    flags = ["--classifier", saved(tmp_path / "colon.st", patch_um=224, mpp=1, icc="ROMMRGB")]
    with (
        Cluster(workers=1, may_fork=True) as cluster,
        serve(*model_flags, *flags, "--scheduler", cluster.address) as head,
    ):
        status = run(head, by_uid(level), pacs.web)
    assert status["details"] == "Completed", status
    (segmentation,), (_,) = (results(pacs, level, each) for each in ("SEG", "SR"))
    assert_on_the_lesion(segmentation, pacs, level, side=448)
