"""A folder as a network. What it does not state comes from a flag or the table, or is an error."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pathembed.model.errors import ModelError
from pathembed.model.networks.vit.adapter_config import has_adapter
from pathembed.model.networks.vit.configs import CONFIG, PREPROCESSOR, read_config
from pathembed.model.networks.vit.encoder_tensors import CHOSEN_PREFIX, find_encoder
from pathembed.model.networks.vit.known_models import KnownModel, Normalisation, known_as, known_by_folder
from pathembed.model.networks.vit.lora import with_adapter
from pathembed.model.networks.vit.read_structure import read_structure
from pathembed.model.networks.vit.stated import Activation, Stated
from pathembed.model.networks.vit.structure import Structure
from pathembed.model.networks.vit.tensors import WEIGHTS_FILES, Tensors, open_tensors, read_json, weights_files_in
from pathembed.model.options import Colour, Pooling, VitChoices

log = logging.getLogger(__name__)

KNOWN_AS = "pathembed_known_as"  # in config.json, for a copy that has lost its folder's name

_LARGEST_INPUT = 2048


@dataclass(frozen=True)
class Recipe:
    """All that shapes a vector, apart from the tensors."""

    heads: int
    epsilon: float
    activation: Activation
    gate: Activation
    input_size: int
    mean: Colour
    std: Colour
    pooling: Pooling
    prefix_positions: int  # rows of the table before the grid's
    antialiases: bool

    def __str__(self) -> str:
        """Part of the model's hash, so it must not change."""
        return " ".join(f"{name}={value}" for name, value in vars(self).items())


@dataclass(frozen=True)
class Checkpoint:
    tensors: Tensors
    structure: Structure
    recipe: Recipe
    known: KnownModel | None
    is_published: bool  # the folder is that model's own, and not one that may have been trained from it
    library_crops: bool
    has_adapter: bool
    adapter_scales: dict[str, float]  # by the name of each weight that the adapter updates
    is_fine_tuned: bool  # it has an adapter, a wrapper's prefix or a file of its own, as no published model does
    chosen_prefix: str | None  # if the weights hold several encoders


def read_checkpoint(
    folder: Path, choices: VitChoices, repository: str | None = None, weights_file: str | None = None
) -> Checkpoint:
    """Read a timm or transformers folder, with its adapter if it has one.

    Args:
        folder: The folder with config.json.
        choices: What the user gave as flags.
        repository: The folder's repository on Hugging Face, if it came from one.
        weights_file: The name of a file in the folder to read in place of its usual weights.

    Raises:
        ModelError: It cannot be run faithfully. The message leaves the model's name to the caller.
    """
    stated = read_config(folder)
    stored = open_tensors(weights_files_in(folder, weights_file))
    encoder = find_encoder(stored, stated.layout, read_json(folder / CONFIG).get(CHOSEN_PREFIX))
    tensors = encoder.tensors
    adapter_scales: dict[str, float] = {}
    is_adapted = has_adapter({path.name for path in folder.iterdir()})
    if is_adapted and encoder.is_one_of_several:
        raise ModelError("It has an adapter beside several encoders. Save the adapter's base in a file of its own.")
    if is_adapted:
        tensors, adapter_scales = with_adapter(tensors, folder, stated.layout)
    structure = read_structure(tensors, stated.layout)
    shape = len(structure.blocks), structure.width
    if shape != (stated.depth or shape[0] or 1, stated.width or shape[1]):
        raise ModelError(
            f"Its weights have {shape[0]} blocks of width {shape[1]}, and its {CONFIG} says {stated.depth} of "
            f"{stated.width}. Download both from the same repository."
        )
    published = known_as(repository) or _declared(folder) or known_by_folder(folder, shape)
    known = published or known_as(stated.origin)  # a model that was trained from a known one names it too
    input_size = _input_size(stated, structure, known, is_published=bool(published))
    if not 0 <= stated.epsilon < 1:
        raise ModelError(f"Its layer_norm_eps is {stated.epsilon}, which cannot be right. Mend its {CONFIG}.")
    _require_activation(stated, structure)
    mean, std = _normalisation(stated, known, choices)
    recipe = Recipe(
        heads=_heads(stated, structure, known, choices, _heads_shown(tensors, structure)),
        epsilon=stated.epsilon,
        activation=stated.activation,
        gate=stated.gate,
        input_size=input_size,
        mean=mean,
        std=std,
        pooling=_pooling(stated, structure, known, choices),
        prefix_positions=_prefix_positions(stated, structure, input_size),
        antialiases=stated.antialiases,
    )
    return Checkpoint(
        tensors=tensors,
        structure=structure,
        recipe=recipe,
        known=known,
        is_published=bool(published),
        library_crops=stated.crops,
        has_adapter=is_adapted,
        adapter_scales=adapter_scales,
        is_fine_tuned=is_adapted or encoder.is_wrapped or bool(weights_file and weights_file not in WEIGHTS_FILES),
        chosen_prefix=encoder.prefix if encoder.is_one_of_several else None,
    )


def _declared(folder: Path) -> KnownModel | None:
    name = read_json(folder / CONFIG).get(KNOWN_AS)
    if name and not known_as(name):
        raise ModelError(f"The {KNOWN_AS} in its {CONFIG} is {name!r}. Give a name that `pathembed models` lists.")
    return known_as(name)


def _input_size(stated: Stated, structure: Structure, known: KnownModel | None, is_published: bool) -> int:
    """Some published folders state DINOv2's 518, and their cards 224."""
    listed = known.input_size if known and known.overrides_input_size else None
    size = listed if listed and is_published else stated.input_size or listed or stated.table_size
    if not size or not structure.patch_size <= size <= _LARGEST_INPUT:
        raise ModelError(f"It states no usable input size. Add input_size or image_size to its {CONFIG}.")
    if known and stated.input_size not in (None, size):
        log.info(
            "%s is run at %d pixels, as published, and not at its folder's %d", known.name, size, stated.input_size
        )
    if stated.pads and size % structure.patch_size:
        raise ModelError(
            f"Its dynamic_img_pad would pad {size} pixels to patches of {structure.patch_size}, which pathembed does "
            f"not do. Set input_size in its {CONFIG} to a multiple of {structure.patch_size}."
        )
    return size


def _require_activation(stated: Stated, structure: Structure) -> None:
    """Only for packed SwiGLU, in a network without a pooling head, do the published cards show which is meant."""
    mlp = structure.blocks[0].mlp
    if mlp.is_gated and not stated.names_activation and (len(mlp.first) > 1 or structure.pooling_head):
        raise ModelError(
            f"Nothing states the activation of its SwiGLU. Add act_layer to the model_args in its {CONFIG}, such as "
            '"silu".'
        )


def _heads_shown(tensors: Tensors, structure: Structure) -> int | None:
    """A norm of queries or keys is as wide as one head."""
    widths = {tensors.shape(norm.weight)[0] for block in structure.blocks for norm in block.query_key_norms}
    if len(widths) > 1 or any(not each or structure.width % each for each in widths):
        raise ModelError(f"Its q_norm and k_norm, of width {sorted(widths)}, fit no heads of {structure.width} in all.")
    return structure.width // widths.pop() if widths else None


def _heads(
    stated: Stated, structure: Structure, known: KnownModel | None, choices: VitChoices, shown: int | None
) -> int:
    """An architecture's name counts only if nothing shows that its sizes were passed by hand."""
    by_name = stated.by_name[0] if stated.by_name and structure.width in (stated.width, stated.by_name[1]) else None
    if not (heads := choices.heads or stated.heads or shown or (known and known.heads) or by_name):
        raise ModelError(
            f"Nothing states how many attention heads this {stated.architecture} of width {structure.width} has, and "
            "no tensor shows it. Give --heads."
        )
    if shown and heads != shown:
        raise ModelError(f"Its q_norm is made for {shown} heads, and not for {heads}. Give --heads {shown}.")
    if structure.width % heads:
        raise ModelError(f"Its width of {structure.width} cannot be split among {heads} heads. Give --heads.")
    return heads


def _normalisation(stated: Stated, known: KnownModel | None, choices: VitChoices) -> Normalisation:
    given = (choices.mean, choices.std) if choices.mean and choices.std else None
    published = known and known.normalisation
    if not (found := given or stated.normalisation or published):
        where = f"{CONFIG} has" if stated.layout.is_timms else f"{PREPROCESSOR} is missing or has"
        raise ModelError(f"Its {where} no mean and std for the colours. Give --mean and --std, as its model card does.")
    if not np.isfinite(found).all() or min(found[1]) <= 0:
        raise ModelError(
            f"Its mean is {found[0]} and its std {found[1]}, which cannot be right. Give --mean and --std."
        )
    if not given and published and not np.allclose(found, published, atol=1e-3):
        log.warning(
            "The folder's mean and std are used, but %s is known to take %s and %s", known and known.name, *published
        )
    return found


def _pooling(stated: Stated, structure: Structure, known: KnownModel | None, choices: VitChoices) -> Pooling:
    possible = [
        "mean",
        *["cls", "cls+mean"] * bool(structure.class_token),
        *["attention"] * bool(structure.pooling_head),
    ]
    pooling = choices.pooling or _usual_pooling(stated, structure, known)
    if not pooling or pooling not in possible:
        problem = f"It cannot be pooled by {pooling}" if pooling else "Nothing states how its tokens become one vector"
        raise ModelError(f"{problem}. Give --pooling, which here can be {' or '.join(sorted(possible))}.")
    return pooling


def _usual_pooling(stated: Stated, structure: Structure, known: KnownModel | None) -> Pooling | None:
    """The class token is the libraries' default, which a card may overrule, and which tensors may belie."""
    if stated.pooling in ("mean", "attention"):
        return stated.pooling
    if structure.pooling_head or structure.pools_first:
        return stated.pooling if stated.pools_first and not structure.pooling_head else None
    return known.pooling if known else stated.pooling


def _prefix_positions(stated: Stated, structure: Structure, input_size: int) -> int:
    """timm's table has rows for all of the tokens before the patches, or for none. The others': for the class token."""
    counts = {0, structure.prefix_tokens} if stated.layout.is_timms else {int(bool(structure.class_token))}
    grids = {count: structure.position_count - count for count in counts}
    square = [count for count, rows in grids.items() if rows > 0 and math.isqrt(rows) ** 2 == rows]
    if len(square) > 1:
        side = (stated.table_size or input_size) // structure.patch_size
        square = [count for count in square if grids[count] == side**2]
    if not square:
        raise ModelError(
            f"The {structure.position_count} rows of {structure.positions} are no square grid of positions."
        )
    return square[0]
