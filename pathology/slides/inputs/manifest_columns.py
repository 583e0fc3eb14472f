"""What a manifest's headings mean: our own, and those of TRIDENT, slide2vec, CLAM, STAMP and the GDC."""

from collections.abc import Sequence

_IDS = ("slideid", "wsiid", "imageid", "slidename")  # these name a slide, and do not say where it is
_SLIDE2VEC = ("imagepath", "wsipath")
_HEADINGS = {  # the best first
    "slide": (
        *("slidepath", "path", "filepath", "url", "uri", "wsi", "slide", "file", "filename", "slides", "image"),
        *("wsipath", "imagepath", "slidefile", "slidefilename", *_IDS),
    ),
    "mpp": ("slidempp", "mpp", "scale", "micronsperpixel", "spacing", "spacingatlevel0"),
    "mask": ("mask", "maskpath", "maskfile", "tissuemaskpath", "segmentationmaskpath"),
    "name": ("name", "slidename"),
}
_GDC = (("id", "filename", "md5"), ("fileid", "filename"))  # its manifest and its sample sheet


def manifest_columns(words: Sequence[str]) -> dict[str, int]:
    """Besides the roles above: `id` repeats `slide` if that is no path; CLAM's `process` and `status`; `gdc_id`."""
    chosen = {role: word for role, names in _HEADINGS.items() if (word := _first(names, words))}
    if "slide" not in chosen:
        return {}
    if "sampleid" in words and (word := _first(_SLIDE2VEC, words)):
        chosen = {"name": "sampleid"} | chosen | {"slide": word}
    if chosen["slide"] in _IDS:
        chosen |= {"id": chosen["slide"]} | {each: each for each in ("process", "status") if each in words}
    if chosen.get("name") == chosen["slide"]:
        del chosen["name"]
    if chosen["slide"] == "filename" and (gdc := [names[0] for names in _GDC if set(names) <= set(words)]):
        chosen["gdc_id"] = gdc[0]
    return {role: words.index(word) for role, word in chosen.items()}


def is_other_heading(word: str) -> bool:
    return word in _HEADINGS["mask"] or word in _HEADINGS["mpp"]


def _first(names: Sequence[str], words: Sequence[str]) -> str | None:
    return next((each for each in names if each in words), None)
