"""Path Foundation embeddings for pathology images.

The names in `__all__` are the whole public Python API. The subpackages are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pathembed.api.classifiers import classify, train
    from pathembed.api.encoders import Encoder, load
    from pathembed.api.features import FeatureFile, read_features
    from pathembed.api.search import search
    from pathembed.api.slides import SlideFeatures, embed_slide
    from pathembed.pathology.errors import PathologyError

__all__ = [
    "Encoder",
    "FeatureFile",
    "PathologyError",
    "SlideFeatures",
    "classify",
    "embed_slide",
    "load",
    "read_features",
    "search",
    "train",
]

_MODULES = {
    "Encoder": "api.encoders",
    "FeatureFile": "api.features",
    "PathologyError": "pathology.errors",
    "SlideFeatures": "api.slides",
    "classify": "api.classifiers",
    "embed_slide": "api.slides",
    "load": "api.encoders",
    "read_features": "api.features",
    "search": "api.search",
    "train": "api.classifiers",
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        """Imports on first use, so that `import pathembed` and `pathembed --help` do not wait for image libraries."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"pathembed.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
