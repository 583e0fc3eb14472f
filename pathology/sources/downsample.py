"""How many level-0 pixels a level's pixel spans."""

import math

from pathembed.pathology.source import Size

_ROUNDING = 0.005


def downsample(base: Size, level: Size, stated: float | None = None, tile: Size | None = None) -> float | None:
    """None if it is no smaller copy. `stated` is the ratio of the two scales, which writers often get wrong.

    It is the ratio of sizes, as in OpenSlide, so that coordinates agree with other toolkits'; unless the level is
    padded to whole tiles, which changes its proportions.
    """
    across, down = base[0] / level[0], base[1] / level[1]
    is_alike = min(across, down) > 1 and abs(across / down - 1) <= 0.01 + 2 / min(level)
    by_size = (across + down) / 2 if is_alike else None
    if stated and stated > 1.05 and by_size and abs(by_size / stated - 1) <= _ROUNDING + 1 / min(level):
        return by_size
    if stated and stated > 1.05 and tile and _is_padded(base, level, stated, tile):
        return stated
    if (
        tile
        and not (by_size and is_whole(by_size, level))
        and not any(side % step for side, step in zip(base, tile, strict=True))
    ):
        fitting = [2**power for power in range(1, 12) if _is_padded(base, level, 2**power, tile)]
        return fitting[0] if len(fitting) == 1 else by_size
    return by_size


def is_whole(factor: float, level: Size) -> bool:
    """As far as the rounding of sizes lets one tell."""
    return round(factor) > 1 and abs(factor / round(factor) - 1) <= _ROUNDING + 1 / min(level)


def _is_padded(base: Size, level: Size, factor: float, tile: Size) -> bool:
    return level == tuple(math.ceil((side / factor - 0.5) / step) * step for side, step in zip(base, tile, strict=True))
