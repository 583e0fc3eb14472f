"""The archive of the instances that jobs make: read-only DICOMweb, with extended query tags."""
