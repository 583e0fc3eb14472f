"""A Hosted Application in the sense of DICOM PS3.19, version 20100825."""
