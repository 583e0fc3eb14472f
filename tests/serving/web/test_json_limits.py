import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from werkzeug.exceptions import BadRequest, HTTPException

from pathembed.serving.web import json_limits

TEXT = st.text('\\"[]{},:aé\n')
DOCUMENTS = st.recursive(
    st.none() | st.integers(0, 9) | TEXT,
    lambda inner: st.lists(inner, min_size=1) | st.dictionaries(TEXT, inner, min_size=1),
)


def depth_and_values(document):
    if not isinstance(document, list | dict):
        return 0, 1
    depths, values = zip(
        *map(depth_and_values, document.values() if isinstance(document, dict) else document), strict=True
    )
    return 1 + max(depths), 1 + sum(values)


@given(DOCUMENTS, st.integers(1, 9), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))
def test_text_is_measured_exactly_wherever_its_steps_fall(document, step, encoding):
    depth, values = depth_and_values(document)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_limits, "_STEP_BYTES", step)
        data = json_limits.as_utf8(bytearray(json.dumps(document, ensure_ascii=False).encode(encoding)))
        assert (json_limits.count_values(data, depth, values), json_limits.parse(data)) == (values, document)
        with pytest.raises(BadRequest, match="nested"):
            json_limits.count_values(data, depth - 1, values) if depth else json_limits.count_values(
                bytearray(b"["), 0, 9
            )


@given(
    st.lists(st.sampled_from([*map(str.encode, '[]{}",:\\1 \0'), b"\xff\xfe", b"\xed\xa0\x80", b"9" * 5000, b"NaN"]))
)
def test_any_bytes_are_read_or_refused(pieces):
    try:
        data = json_limits.as_utf8(bytearray(b"".join(pieces)))
        json_limits.count_values(data, 64, 1000)
        document = json_limits.parse(data)
    except HTTPException as error:
        assert error.code == 400
    else:
        assert repr(document) == repr(json.loads(data))
