"""What a folder's JSON files state, whichever library wrote them. What they leave out is None."""

from dataclasses import dataclass
from typing import Any, Literal

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit.known_models import Normalisation
from pathembed.model.networks.vit.layouts import Layout
from pathembed.model.options import Pooling

Activation = Literal["gelu", "gelu_tanh", "quick_gelu", "silu", "relu"]

_ACTIVATIONS: dict[str, Activation] = {
    **dict.fromkeys(("gelu", "gelupython"), "gelu"),
    **dict.fromkeys(("gelutanh", "gelupytorchtanh", "gelupythontanh"), "gelu_tanh"),
    **dict.fromkeys(("gelunew", "gelufast", "geluaccurate"), "gelu_tanh"),
    **dict.fromkeys(("silu", "swish"), "silu"),
    "quickgelu": "quick_gelu",
    "relu": "relu",
}


@dataclass(frozen=True)
class Stated:
    layout: Layout
    architecture: str
    origin: str  # a repository or a tag, by which a known model may be told
    depth: int | None
    width: int | None
    heads: int | None
    epsilon: float
    activation: Activation
    pooling: Pooling | None
    input_size: int | None
    normalisation: Normalisation | None
    antialiases: bool  # when the table of positions is resized
    table_size: int | None = None  # the input that the table of positions was made for
    gate: Activation = "silu"  # of SwiGLU
    names_activation: bool = True  # or else the two above are defaults
    pools_first: bool = False  # timm's fc_norm is asked for by name
    crops: bool = False  # its library keeps only the middle of a square picture
    pads: bool = False  # an input that the patch does not divide
    by_name: tuple[int, int] | None = None  # the architecture's heads and width, which its users may override by hand


def activation_named(name: str) -> Activation:
    if not (found := _ACTIVATIONS.get(name.rpartition(".")[2].lower().replace("_", ""))):
        raise ModelError(f"Its activation is {name}. Only GELU, its tanh and quick forms, SiLU and ReLU are run.")
    return found


def normalisation_of(mean: Any, std: Any) -> Normalisation | None:
    """Each is three numbers, or one for all."""
    if mean is None or std is None:
        return None
    (r, g, b), (sr, sg, sb) = (map(float, each if isinstance(each, list) else [each] * 3) for each in (mean, std))
    return (r, g, b), (sr, sg, sb)


def side_of(size: Any) -> int | None:
    """From a number, [height, width], {height, width} or {shortest_edge}."""
    if isinstance(size, dict):
        size = [size[key] for key in ("height", "width", "shortest_edge") if size.get(key)]
    if isinstance(size, list) and len(set(size)) > 1:
        raise ModelError(f"It is made for {' x '.join(map(str, size))} pixels. Only square inputs are run.")
    return whole_number(size[0] if isinstance(size, list) and size else size or None)


def whole_number(value: Any) -> int | None:
    if value is not None and (int(value) != value or value < 1):
        raise ValueError(f"{value!r} is not a positive whole number")
    return None if value is None else int(value)
