"""When a store's metadata is believed about a name."""

import pickle

import pytest

from pathembed.dicom_io.instance import Instance
from pathembed.dicom_io.objects.character_sets import header_with_true_text
from pathembed.net.errors import StoreError
from tests.support.dicom import dataset

STORED = Instance(dataset(PatientName="山田"))


def listed(character_sets, name="Yamada", fetch=lambda: STORED):
    return Instance(dataset(SpecificCharacterSet=character_sets, PatientName=name), fetch)


def failing(status):
    def fetch():
        raise StoreError("No.", status)

    return listed("ISO_IR 13", fetch=fetch)


@pytest.mark.parametrize("character_sets", [None, "ISO_IR 100", "ISO_IR 192"])
def test_the_common_character_sets_cost_no_request(character_sets):
    assert header_with_true_text(listed(character_sets)).PatientName == "Yamada"


def test_other_sets_and_text_that_was_not_utf8_are_read_from_the_instance():
    for instance in (listed(["ISO 2022 IR 13", "ISO 2022 IR 87"]), listed("ISO_IR 100", "M\ufffdller")):
        assert header_with_true_text(instance) is STORED.dataset


def test_metadata_serves_where_instances_are_withheld_but_not_in_an_outage():
    assert header_with_true_text(failing(403)).PatientName == "Yamada"
    with pytest.raises(StoreError):
        header_with_true_text(failing(503))


def test_an_instance_goes_to_a_worker_without_its_connection():
    assert pickle.loads(pickle.dumps(failing(503))).text("PatientName") == "Yamada"
