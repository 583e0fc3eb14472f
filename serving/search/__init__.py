"""POST /search, in the folders of `serve --features`."""
