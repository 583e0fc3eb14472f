"""DICOMweb (PS3.18): the client, and the formats of its bodies."""
