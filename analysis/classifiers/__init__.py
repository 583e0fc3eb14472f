"""A fitted classifier, its file, and what it says of slides: as a table, as heatmaps and as DICOM."""
