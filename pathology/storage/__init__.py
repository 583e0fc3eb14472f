"""Where slide files are kept: on disk, in a bucket, on a web server or in a zip."""
