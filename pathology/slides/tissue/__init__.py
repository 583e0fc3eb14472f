"""Which patches are embedded: tissue, ink and masks."""
