"""Arguments that name one file or folder, or several."""

import os
from collections.abc import Iterable

Place = str | os.PathLike[str]


def each_place(given: Place | Iterable[Place] | None) -> list[str]:
    return [os.fspath(each) for each in ([given] if isinstance(given, str | os.PathLike) else given or ())]
