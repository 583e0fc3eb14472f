"""Images to patches to embeddings. The names listed here are the whole of pathembed's public Python API."""

from typing import TYPE_CHECKING, Any

from pathology.errors import PathologyError

if TYPE_CHECKING:
    from pathology.api import SlideFeatures, embed_slide

__all__ = ["PathologyError", "SlideFeatures", "embed_slide"]


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `pathembed --help` does not wait for image libraries."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pathology import api

    return getattr(api, name)
