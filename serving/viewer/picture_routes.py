"""Tiles, thumbnails and patches. They come from a slide's scene, which never holds its label or macro image."""

import math
import threading
from collections.abc import Sequence

import flask
import simplejpeg
from werkzeug.exceptions import BadRequest, NotFound

from pathembed.analysis.thumbnails import thumbnail_of
from pathembed.net.cache import Cache
from pathembed.pathology.deep_zoom import Area, read_area, tile_area
from pathembed.pathology.errors import FAILURES
from pathembed.pathology.source import Size
from pathembed.pathology.sources.reduced_level import reduced_level
from pathembed.pathology.sources.slide import SlideLevel
from pathembed.serving.viewer.cohort import Cohort
from pathembed.serving.viewer.exchange import Host, asked_slide, reply
from pathembed.serving.viewer.masks import masks_png

_READS_AT_ONCE = 8
_REDUCED_BYTES = 64_000_000
_PATCH_SIDE = 224
_THUMBNAIL_SIDES = {"small": 480, "large": 2048}
_COSTLY = 4.5  # times finer than a tile: from there on, the thumbnail is better than a slide's coarsest level


def add(routes: flask.Blueprint, cohort: Cohort, host: Host) -> None:
    turns = threading.Semaphore(_READS_AT_ONCE)
    reduced_blocks = Cache(_REDUCED_BYTES, math.inf, len)

    def require_wanted() -> None:
        """A tile of a slide without a pyramid can take seconds, and its viewer may have moved on."""
        if host.has_left():
            raise BadRequest("The client closed the connection.")

    def picture(levels: Sequence[SlideLevel], area: Area, size: Size) -> flask.Response:
        with turns:
            require_wanted()
            pixels = read_area(levels, area, size, require_wanted)
        return _image(simplejpeg.encode_jpeg(pixels, 88, colorsubsampling="444"), "image/jpeg")

    @routes.get("/viewer/pixels")
    def pixels() -> flask.Response:
        """Why the slide cannot be read, if it cannot. A page asks first, and again when a tile fails."""
        patches = asked_slide(cohort)
        try:
            with cohort.slide(patches) as slide:
                x, y = flask.request.args.get("x", 0, int), flask.request.args.get("y", 0, int)
                if found := tile_area(slide.size, flask.request.args.get("halvings", -1, int), x, y):
                    picture(slide.levels, *found)
        except FAILURES as error:
            return reply({"problem": str(error)})
        return reply({})

    @routes.get("/viewer/tiles/<int:halvings>/<int:column>/<int:row>")
    def tile(halvings: int, column: int, row: int) -> flask.Response:
        with cohort.slide(patches := asked_slide(cohort)) as slide:
            if not (found := tile_area(slide.size, halvings, column, row)):
                raise NotFound("The slide has no such tile.")
            coarsest = slide.levels[-1]
            levels = [*slide.levels, reduced_level(coarsest, reduced_blocks, patches, require_wanted)]
            is_costly = 2**halvings > _COSTLY * coarsest.downsample[0]
            if is_costly and (kept := thumbnail_of(patches.entry)) and kept.overview:
                levels += [each for each in [kept.level()] if each.downsample > levels[-1].downsample]
            return picture(levels, *found)

    @routes.get("/viewer/thumbnails/<any(small,large):kind>")
    def thumbnail(kind: str) -> flask.Response:
        patches, side = asked_slide(cohort), _THUMBNAIL_SIDES[kind]
        kept = thumbnail_of(patches.entry)
        if kept and kept.overview and kind == "large":
            return _image(kept.overview.jpeg, "image/jpeg")
        width, height = kept.extent if kept else cohort.placement(patches).size
        shrink = max(width / side, height / side, 1)
        size = max(1, round(width / shrink)), max(1, round(height / shrink))
        if kept:
            return picture([kept.level(min(size))], Area(0, 0, width, height), size)
        with cohort.slide(patches) as slide:
            return picture(slide.levels, Area(0, 0, width, height), size)

    @routes.get("/viewer/masks")
    def masks() -> flask.Response:
        kept = thumbnail_of(asked_slide(cohort).entry)
        if not kept or not kept.overview:
            raise NotFound("The folder has not kept this slide's tissue.")
        return _image(masks_png(kept.overview), "image/png")

    @routes.get("/viewer/patches/<int:row>")
    def patch(row: int) -> flask.Response:
        """If its slide is out of reach, the little that the thumbnail shows of it."""
        placement = cohort.placement(patches := asked_slide(cohort))
        if row >= len(placement.corners):
            raise NotFound("The slide has no such patch.")
        x, y = placement.corners[row].tolist()
        area, size = Area(x, y, x + placement.side, y + placement.side), (_PATCH_SIDE, _PATCH_SIDE)
        try:
            with cohort.slide(patches) as slide:
                return picture(slide.levels, area, size)
        except FAILURES:
            if not (kept := thumbnail_of(patches.entry)):
                raise
        response = picture([kept.level()], area, size)
        response.headers["Cache-Control"] = "no-store"
        return response


def _image(data: bytes, media_type: str) -> flask.Response:
    caching = "private, max-age=3600" if "version" in flask.request.args else "no-store"
    return flask.Response(data, mimetype=media_type, headers={"Cache-Control": caching})
