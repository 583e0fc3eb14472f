"""FHIR R4, as an input and an output of jobs."""
