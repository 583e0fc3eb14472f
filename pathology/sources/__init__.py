"""A reader for each kind of image, and in `formats` the choice among them."""
