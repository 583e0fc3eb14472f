"""The patches of a cohort that are most like a given one, by cosine."""
