"""`pathembed.read_features`."""

import os

from pathembed.pathology.features.feature_file import FeatureFile
from pathembed.pathology.features.readers import read_feature_file
from pathembed.pathology.file_names import users_path

__all__ = ["FeatureFile", "read_features"]


def read_features(path: str | os.PathLike[str]) -> FeatureFile:
    """Reads any file that pathembed writes, and TRIDENT's, CLAM's and STAMP's own. Raises PathologyError."""
    return read_feature_file(users_path(path))
