"""Where on a slide a classifier sees each class: as a picture, and as tiles for QuPath."""
