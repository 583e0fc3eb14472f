"""An output folder: what runs keep in it besides features, and the way from it back to its slides."""
