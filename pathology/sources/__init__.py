"""A reader for each kind of image, and in `choose_reader` the choice among them."""
