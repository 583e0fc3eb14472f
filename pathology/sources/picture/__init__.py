"""Plain pictures, such as PNG and JPEG files."""
