"""What start-up says about a model: its licence, and all that was chosen for it."""

import logging

from pathembed.model.networks.vit.checkpoint import Checkpoint
from pathembed.model.networks.vit.known_models import KnownModel

log = logging.getLogger(__name__)


def announce(name: str, known: KnownModel | None, checkpoint: Checkpoint | None) -> None:
    if checkpoint:
        recipe = checkpoint.recipe
        mean, std = (",".join(f"{value:g}" for value in colour) for colour in (recipe.mean, recipe.std))
        if not known:
            origin = "not a known model"
        elif checkpoint.is_fine_tuned:
            origin = f"taken for a fine-tuned {known.name}"
        else:
            origin = f"taken for {known.name}"
        log.info(
            "Model %s, %s: input %d pixels, %d heads, pooling %s, mean %s, std %s",
            *(name, origin),
            *(recipe.input_size, recipe.heads, recipe.pooling, mean, std),
        )
        if checkpoint.has_adapter:
            log.info("The LoRA adapter in the folder of %s is merged into the weights beside it", name)
        if checkpoint.library_crops:
            log.warning(
                "The config of %s keeps only the middle of a picture. pathembed embeds whole patches, so its vectors "
                "differ from those of code that follows the config",
                name,
            )
    if not known:
        return
    if known.licence.forbids_deployment:
        level, verdict = logging.WARNING, ". Its authors rule out any deployed use, commercial or not"
    elif known.licence.forbids_commerce:
        level, verdict = logging.WARNING, ", which forbids commercial use"
    else:
        level, verdict = logging.INFO, ""
    log.log(
        level,
        "The licence of %s is recorded as: %s%s. Its terms are at https://huggingface.co/%s",
        *(known.name, known.licence.name, verdict, known.repository),
    )
    if known.usual_cut != known.input_size:
        log.info(
            "For %s the toolkits cut slides with --patch-size %d, and shrink the patches to %d",
            *(known.name, known.usual_cut, known.input_size),
        )
