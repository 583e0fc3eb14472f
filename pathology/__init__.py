"""Images to patches to vectors, as `pathembed.pathology`.

This file alone is also installed as the top-level `pathology`, where programs written for it find three names.
"""

from typing import TYPE_CHECKING, Any

import pathembed

if TYPE_CHECKING:
    from pathembed import PathologyError, SlideFeatures, embed_slide

__all__ = ["PathologyError", "SlideFeatures", "embed_slide"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(pathembed, name)
