"""Which vector has which label, from folders, tables or annotations."""
