"""Users' text on a terminal."""


def showable(text: str) -> str:
    """File names may hold control characters, and bytes that are no text at all."""
    return "".join(each if each.isprintable() else " " for each in text)
