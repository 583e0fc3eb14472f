"""Images to patches to embeddings."""
