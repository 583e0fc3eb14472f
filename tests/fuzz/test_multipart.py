from pathembed.dicom_io.web.multipart import Part, split_parts, stream_first_part
from pathembed.net.errors import StoreError
from tests.fuzz.mutations import mutated_bytes, mutated_text
from tests.fuzz.rounds import fuzz


def reply(random):
    """Parts, and a body and content type that hold them."""
    boundary = random.choice(["b", "a-b", "0f3c" * 8, "two words", "--"])
    newline, delimiter = random.choice([b"\r\n", b"\r\n", b"\n"]), b"--" + boundary.encode()
    lookalikes = [b"\r", b"\n", b"\r\n\r\n", b"--", b"x" + delimiter, newline + delimiter + b"x"]
    parts, body = [], random.choice([b"", newline, b"preamble" + newline])
    for number in range(random.randint(1, 4)):
        data = b"".join(random.choice([random.randbytes(9), each]) for each in random.sample(lookalikes, number))
        if any(newline + delimiter + end in newline + data + newline for end in (b"--", b"\r", b"\n", b" ", b"\t")):
            data = b""  # a sender must choose a boundary that is not in the content
        own_type, location = random.choice(["", "image/jp2"]), random.choice(["", f"/frames/{number + 1}"])
        headers = [
            f"{name}: {value}" for name, value in [("Content-Type", own_type), ("content-location", location)] if value
        ]
        body += newline.join([delimiter + random.choice([b"", b" \t"]), *map(str.encode, headers), b"", data, b""])
        parts.append(Part(data, own_type or "image/jpeg", location))
    quoted = f'"{boundary}"' if " " in boundary or random.random() < 0.5 else boundary
    body += delimiter + b"--" + random.choice([b"", newline])
    return parts, body, f'multipart/related; boundary={quoted}; type="image/jpeg"'


def in_chunks(body, size):
    return [body[start : start + size] for start in range(0, len(body), size)]


def test_parts_come_back_exactly_or_not_at_all():
    def make(random):
        parts, body, content_type = reply(random)
        return parts, body, random.choice([len(body), random.randrange(len(body))]), content_type, random.randint(1, 40)

    def parse(given):
        parts, body, length, content_type, size = given
        try:
            assert split_parts(body[:length], content_type) == parts
        except StoreError:
            assert length < len(body.rstrip())
            raise
        streamed = b"".join(stream_first_part(in_chunks(body, size), content_type))
        assert streamed.startswith(parts[0].data) and streamed[len(parts[0].data) :].startswith((b"\r\n--", b"\n--"))

    fuzz(2500, make, parse, StoreError)


def test_damaged_replies():
    def make(random):
        _, body, content_type = reply(random)
        if random.random() < 0.3:
            return body, mutated_text(random, content_type)
        return mutated_bytes(random, body, [b"\r\n", b"\n", b"--", b"\r\n--b", b":"]), content_type

    def parse(given):
        for part in split_parts(*given):
            assert part.data in given[0] and part.media_type is not None and part.transfer_syntax != ""

    fuzz(2000, make, parse, StoreError)
    fuzz(1000, make, lambda given: list(stream_first_part(in_chunks(given[0], 7), given[1])), StoreError)
