"""A slide's text as its writer meant it, for copying into what we write (PS3.5 section 6.1)."""

import logging

from pydicom import charset
from pydicom.dataset import Dataset

from pathembed.dicom_io.instance import Instance, texts_of
from pathembed.net.errors import StoreError

log = logging.getLogger(__name__)

_KNOWN_TO_ALL = {"", "ISO_IR 6", "ISO_IR 100", "ISO_IR 192"}
_NOT_OFFERED = (400, 403, 404, 405, 406, 415, 501)

# pydicom 3.0 lacks Latin-9, and would read it as Latin-1: "Šuler" as "¦uler".
charset.python_encoding.setdefault("ISO_IR 203", "iso8859_15")
charset.python_encoding.setdefault("ISO 2022 IR 203", "iso8859_15")
charset.CODES_TO_ENCODINGS.setdefault(b"\x1b-b", charset.python_encoding["ISO 2022 IR 203"])


def header_with_true_text(instance: Instance) -> Dataset:
    """Stores convert text for their metadata, and not always rightly.

    Orthanc 1.10 decodes by the first character set alone, so that kanji after ISO 2022 IR 13 become ";3ED".
    """
    dataset = instance.dataset
    is_damaged = any("\N{REPLACEMENT CHARACTER}" in instance.text(each) for each in ("PatientName", "PatientID"))
    if not instance.fetch_header or (
        set(texts_of(dataset, "SpecificCharacterSet")) <= _KNOWN_TO_ALL and not is_damaged
    ):
        return dataset
    try:
        return instance.fetch_header().dataset
    except StoreError as error:
        if error.status not in _NOT_OFFERED:
            raise
        log.warning("The store does not give out instance %s, so names are copied from its metadata", instance.uid)
        return dataset


def corrected(text: str, character_sets: list[str]) -> str:
    """Text that pydicom has decoded from these."""
    if character_sets and character_sets[0] in ("ISO_IR 13", "ISO 2022 IR 13"):
        # JIS X 0201 has it where ASCII has a tilde. With a tilde in the ID, an archive sees another patient.
        text = text.replace("~", "\N{OVERLINE}")
    return text.replace("\x1b$)A", "")  # the escape to ISO 2022 IR 58, which pydicom leaves in
