"""TIFF in its dialects. tifffile parses a page's tags; what the pages mean, and their pixels, are worked out here."""
