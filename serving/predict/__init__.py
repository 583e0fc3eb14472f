"""The Path Foundation `:predict` API."""
