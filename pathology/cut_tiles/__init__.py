"""Tiles that are already cut, each an image file of its own."""
