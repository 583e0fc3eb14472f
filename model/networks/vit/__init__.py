"""One vision transformer, configured from a timm or transformers folder. No code from the folder is run."""
