"""DICOM alone: the slide model here, and below it codecs, DICOMweb, DIMSE and the objects that we write."""
