"""The image, and its deployment to Vertex AI. Run from a checkout: none of this is in the wheel."""
