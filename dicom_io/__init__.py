"""DICOM alone: stores, series and levels, requirements, frames. Not a public API."""
