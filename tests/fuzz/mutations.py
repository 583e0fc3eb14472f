"""Small changes to valid inputs, so that most get past a parser's first check."""

import copy
import math

import orjson

_NUMBERS = [0, 1, -1, 2, 3, 7, 8, 16, 224, 255, 65535, 2**31 - 1, 2**31, 2**32 - 1, 2**53, 2**63, 1 - 2**63, 2**64 - 1]
_FRACTIONS = [0.5, 224.0, -0.0, 5e-324, 1e-300, 1e300, 1.7e308]
_TEXTS = ["", " ", "0", "1", "-1", "1.5", "1e400", "nan", "inf", "true", "no", "a", "\\", "1\\2", "\0", "é", "²", "٣"]
STRICT_JSON = [None, True, False, [], {}, [[]], [{}], [None], {"a": 1}, "9" * 5000, *_NUMBERS, *_FRACTIONS, *_TEXTS]
LOOSE_JSON = [*STRICT_JSON, math.nan, math.inf, 10**400, "\ud800"]  # what Python's own reader also lets in
_PIECES = [
    *"/\\.:@?#%[]*=,;\"' \t\r\n\0-_0aé\u0130\u3002\uff0f\u2028",
    *("..", "/../", "%2e", "%2E%2e/", "%252e", "%2F", "%25", "%00", "%ff", "//", "://", "::", ":0", ":99999", "xn--"),
    "a" * 300,
]


def mutated_text(random, text, pieces=(*_PIECES, "\ud800")):
    for _ in range(random.choice([1, 1, 2, 4])):
        at = random.randint(0, len(text))
        new = random.choice([random.choice(pieces)] * 3 + ["", text[random.randint(0, len(text)) :][:8]])
        text = text[:at] + new + text[at + random.choice([0, 0, 1, 5]) :]
    return text


def mutated_bytes(random, data, pieces=(b"\0",)):
    """Half of the changes fall near the start, where the headers are."""
    data = bytearray(data)
    for _ in range(random.choice([1, 1, 1, 2, 3, 6])):
        at = random.randint(0, min(len(data), random.choice([64, 256, len(data), len(data)])))
        match random.randrange(10):
            case 0 | 1 | 2 if at < len(data):
                data[at] ^= 1 << random.randrange(8)
            case 3:
                data[at : at + 1] = random.randbytes(1)
            case 4 | 5:
                size = random.choice([1, 2, 4])
                number = random.choice(_NUMBERS) % 256**size
                data[at : at + size] = number.to_bytes(size, random.choice(["little", "big"]))
            case 6:
                del data[at : at + random.choice([1, 2, 8, 100, len(data)])]
            case 7:
                data[at:at] = data[random.randint(0, len(data)) :][: random.choice([1, 4, 20, 200])]
            case 8:
                data[at:at] = random.choice(pieces)
            case _:
                piece = random.choice(pieces)
                data[at : at + len(piece)] = piece
    return bytes(data)


def mutated_json(random, document, values=LOOSE_JSON, words=(), may_nest=True):
    """`words` mean something to the parser, as values or as keys."""
    root = [copy.deepcopy(document)]
    for _ in range(random.choice([1, 1, 2, 3])):
        places = list(_places(root))
        holder, key = random.choice(places)
        value = holder[key]
        match random.randrange(10):
            case 0 if holder is not root:
                del holder[key]
            case 1:
                holder[key] = random.choice([[value], [value, copy.deepcopy(value)]])
            case 2:
                other, other_key = random.choice(places)
                holder[key] = copy.deepcopy(other[other_key])
            case 3 | 4 if isinstance(value, str):
                holder[key] = mutated_text(random, value, _PIECES)
            case 3 | 4 if isinstance(value, int):
                holder[key] = random.choice([value + 1, value - 1, value * 2, str(value)])
            case 3 | 4 if isinstance(value, dict):
                value[random.choice([*words, *_TEXTS])] = copy.deepcopy(random.choice(values))
            case 5 | 6 if words and isinstance(value, str):
                holder[key] = random.choice(words)
            case _:
                holder[key] = copy.deepcopy(random.choice(values))
    if may_nest and random.random() < 0.05:
        holder, key = random.choice(list(_places(root)))
        holder[key] = nested()
    return root[0]


def nested():
    """As deep as orjson reads, and deeper than Python can print or compare."""
    return orjson.loads("[" * 1000 + "]" * 1000)


def _places(holder):
    for key in holder if isinstance(holder, dict) else range(len(holder)):
        yield holder, key
        if isinstance(holder[key], dict | list):
            yield from _places(holder[key])
