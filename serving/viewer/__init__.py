"""The slide viewer at /view, for `pathembed view` and `serve --features`."""
