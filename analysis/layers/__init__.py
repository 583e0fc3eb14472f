"""A colour for each patch of a slide, with its legend: what the viewer lays over the tissue."""
