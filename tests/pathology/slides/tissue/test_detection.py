"""What is taken for tissue, for ink and for glass, on drawn pictures."""

import functools

import cv2
import numpy as np
import pytest
from PIL import Image

from pathembed import PathologyError
from pathembed.model.synthetic_tissue import draw_slide, draw_tissue
from pathembed.pathology.slides.outputs.slide_folder import claim
from pathembed.pathology.slides.tissue.detection import find_tissue
from pathembed.pathology.slides.tissue.patch_selection import Selection
from pathembed.pathology.slides.tissue.thumbnail import Thumbnail
from tests.support.slides import write_tiff

MPP = 4


@functools.cache
def large():
    """Drawn on first use: it takes seconds, and every worker imports this file."""
    return draw_slide(3200, 2400)


@functools.cache
def small():
    return cv2.resize(large(), (400, 300), interpolation=cv2.INTER_AREA)


@functools.cache
def truth():
    return cv2.resize((large() != 243).any(axis=2).astype(np.float32), (400, 300), interpolation=cv2.INTER_AREA) > 0.5


def faded(pixels, strength):
    return (243 - (243 - pixels.astype(float)) * strength).astype(np.uint8)


def half_faded(pixels):
    return np.hstack([pixels[:, :200], faded(pixels[:, 200:], 0.15)])


def filled_around(pixels):
    result = pixels.copy()
    result[:12], result[:, :12] = 255, 0
    return result


APPEARANCES = {
    "plain": lambda pixels: pixels,
    "pale": lambda pixels: faded(pixels, 0.15),
    "pale beside dark": half_faded,
    "yellowed glass": lambda pixels: (pixels * [0.96, 0.94, 0.88]).astype(np.uint8),
    "unscanned margins": filled_around,
    "grey": lambda pixels: np.dstack([pixels[..., 1]] * 3),
    "blue stain": lambda pixels: pixels[..., [1, 0, 2]].copy(),
    "partly blue": lambda pixels: np.vstack(
        [pixels[:120, :, [1, 0, 2]] * np.float32([1, 0.85, 1]) ** (pixels[:120] != 243).any(2)[..., None], pixels[120:]]
    ).astype(np.uint8),
    "brown stain": lambda pixels: (255 * (pixels[..., 1:2] / 255) ** np.array([0.5, 0.8, 1.2])).astype(np.uint8),
}


@pytest.mark.parametrize("name", APPEARANCES)
def test_tissue_is_found(name):
    found = find_tissue(APPEARANCES[name](small()), MPP).tissue
    assert (found & truth()).sum() / (found | truth()).sum() > 0.93


@pytest.mark.parametrize(
    "ink", [(20, 130, 90), (130, 200, 150), (30, 50, 170), (25, 25, 30), (200, 30, 40), (120, 120, 120)]
)
def test_pen_marks_on_glass_are_not_tissue(ink):
    marked = cv2.GaussianBlur(cv2.line(small().copy(), (12, 10), (12, 290), ink, 18), (0, 0), 0.8)
    found = find_tissue(marked, MPP).tissue
    assert not found[:, :26].any()
    assert found[truth()].mean() > 0.95


def test_a_slide_that_is_all_tissue_keeps_all_of_it(embed, tmp_path):
    assert len(embed(write_tiff(tmp_path / "a.tif", draw_tissue(1120, 896))).coords) == 20


def test_bare_glass_is_an_error_with_a_remedy(embed, tmp_path):
    noise = np.random.default_rng(0).normal(240, 2, (900, 900, 3)).astype(np.uint8)
    with pytest.raises(PathologyError, match=r"No tissue .* --all"):
        embed(write_tiff(tmp_path / "a.tif", noise))


# A whole slide of 13 x 10 mm. Its section is drawn too large, so that it has the grain of real tissue at this scale.
WIDE_MPP = 16
GLASS = np.full((600, 800, 3), 243, np.uint8)

# Optical densities in red, green and blue.
PENS = {"black": (2, 2.1, 2), "red": (0.1, 1.6, 1.3), "green": (1.4, 0.4, 0.5), "blue": (2, 1.2, 0.35)}
STROKES = {"on glass": ((25, 60), (35, 540)), "on tissue": ((250, 200), (560, 400)), "across": ((20, 300), (400, 330))}


@functools.cache
def section():
    return cv2.resize(large(), (800, 600), interpolation=cv2.INTER_AREA)


def on_section():
    """Without its clear spaces."""
    return section()[..., 1] < 220


def line(ends, width):
    return cv2.line(np.zeros((600, 800), np.float32), *ends, 1, width)


def disc(centre, radius):
    return cv2.circle(np.zeros((600, 800), np.float32), centre, radius, 1, -1)


def under(pixels, amount, density):
    return np.rint(pixels * np.exp(-cv2.GaussianBlur(amount, (0, 0), 1)[..., None] * density)).astype(np.uint8)


def stained(density):
    """The section in one dye."""
    return np.rint(243 * (section()[..., 1:2] / 243) ** np.array(density)).clip(0, 255).astype(np.uint8)


def mottle(size, seed=0):
    return cv2.resize(np.random.default_rng(seed).random((600 // size, 800 // size), np.float32), (800, 600))


def assert_only_ink_is_dropped(found, stroke):
    assert found.ink[stroke > 0].mean() > 0.95
    assert found.tissue[stroke > 0].mean() < 0.02
    clear = cv2.dilate(stroke, np.ones((21, 21))) == 0
    assert found.tissue[on_section() & clear].mean() > 0.98
    assert not found.ink[clear].any()


@pytest.mark.parametrize("place", STROKES)
@pytest.mark.parametrize("pen", PENS)
def test_a_stroke_is_ink(pen, place):
    stroke = line(STROKES[place], 30)
    assert_only_ink_is_dropped(find_tissue(under(section(), stroke, PENS[pen]), WIDE_MPP), stroke)


@pytest.mark.parametrize("kind", ["narrow", "pale", "streaked"])
@pytest.mark.parametrize("pen", PENS)
def test_a_poor_stroke_is_ink(pen, kind):
    stroke = line(STROKES["on glass"], 6 if kind == "narrow" else 30)
    amount = {"narrow": 1, "pale": 0.35, "streaked": (np.arange(800) % 7 < 4) * (0.5 + 0.3 * mottle(8))}[kind]
    assert_only_ink_is_dropped(find_tissue(under(section(), stroke * amount, PENS[pen]), WIDE_MPP), stroke)


@pytest.mark.parametrize("pen", PENS)
def test_a_dot_is_ink(pen):
    dot = disc((50, 50), 25)
    assert_only_ink_is_dropped(find_tissue(under(section(), dot, PENS[pen]), WIDE_MPP), dot)


STAINS = {
    "haematoxylin alone": (0.5, 0.45, 0.22),
    "pale counterstain": (0.15, 0.14, 0.09),
    "Giemsa": (1.6, 1.2, 0.4),
    "light green": (1.1, 0.35, 0.45),
    "Sirius red": (0.1, 1.3, 1.1),
    "picric yellow": (0.15, 0.3, 0.7),
    "dense DAB": (1.4, 1.9, 2.4),
    "dark lymphoid": (1.7, 2.6, 1.2),
    "silver": (1, 1.03, 1.02),
}


@pytest.mark.parametrize("shape", ["section", "needle core"])
@pytest.mark.parametrize("name", STAINS)
def test_a_stain_in_a_pens_colour_stays(name, shape):
    there = on_section() if shape == "section" else on_section() & (line(STROKES["on tissue"], 60) > 0)
    found = find_tissue(np.where(there[..., None], stained(STAINS[name]), GLASS), WIDE_MPP)
    least = {"pale counterstain": 0.9, "silver": 0.8}.get(name, 0.95)  # these rest on grain, which a sharp rim hides
    assert found.tissue[there].mean() > least
    assert not found.ink.any()


@pytest.mark.parametrize(
    ("where", "density"),
    [(line(STROKES["on tissue"], 30), (1.2, 0.8, 0.3)), (disc((400, 300), 50), (0.25, 1.7, 1.3))],
    ids=["a band of blue collagen", "blood"],
)
def test_part_of_a_section_in_a_pens_colour_stays(where, density):
    found = find_tissue(np.where(where[..., None] > 0, stained(density), section()), WIDE_MPP)
    assert found.tissue[on_section() & (where > 0)].mean() > 0.98
    assert not found.ink.any()


def test_a_long_smooth_clot_stays():
    clot = line(STROKES["on glass"], 40)
    found = find_tissue(under(section(), clot * (0.75 + 0.5 * mottle(3)), (0.35, 1.3, 1.05)), WIDE_MPP)
    assert found.tissue[clot > 0].mean() > 0.95


def test_fat_stays():
    lobule = disc((400, 300), 200)
    walls = (mottle(2) > 0.6) * mottle(4, seed=1) * lobule
    found = find_tissue(np.rint(GLASS * np.exp(-walls[..., None] * [0.15, 0.35, 0.2])).astype(np.uint8), WIDE_MPP)
    assert found.tissue[lobule > 0].mean() > 0.9


def test_a_smooth_pale_pool_inside_tissue_stays_and_a_clear_lumen_does_not():
    pool, lumen, pixels = disc((330, 300), 40) > 0, disc((480, 300), 40) > 0, section().copy()
    pixels[pool], pixels[lumen] = (228, 229, 238), 243
    found = find_tissue(pixels, WIDE_MPP).tissue
    assert found[pool].mean() > 0.95
    assert found[lumen].mean() < 0.15


def test_of_lone_specks_only_the_stained_stay():
    pixels = GLASS.copy()
    pixels[100:105, 100:105], pixels[300:305, 300:305] = (200, 120, 180), (222, 222, 234)
    found = find_tissue(pixels, WIDE_MPP).tissue
    assert found[100:105, 100:105].all()
    assert not found[290:315, 290:315].any()


ROWS = np.repeat(np.arange(600, dtype=np.float32)[:, None], 800, axis=1)
FLAWS = {
    "shadow": (np.exp(-ROWS / 40), (0.6, 0.62, 0.68)),
    "coverslip's margin": ((ROWS < 40) * (0.3 + 0.7 * (ROWS % 13 < 3)), (0.3, 0.33, 0.4)),
    "blue tint": (ROWS < 200, (0.08, 0.08, 0.03)),
    "yellowed medium": (abs(ROWS - 100) < 60, (0.03, 0.08, 0.25)),
    "pink cast": (ROWS >= 0, (0, 0.06, 0)),
    "dust": (mottle(2) > 0.96, (0.5, 0.5, 0.5)),
}


@pytest.mark.parametrize("name", FLAWS)
def test_flaws_of_the_glass_are_not_tissue(name):
    amount, density = FLAWS[name]
    noisy = section() + np.random.default_rng(0).normal(0, 0.7, section().shape)
    found = find_tissue(under(noisy, amount.astype(np.float32), density).clip(0, 255), WIDE_MPP).tissue
    outline = cv2.resize(truth().astype(np.uint8), (800, 600))
    assert found[cv2.dilate(outline, np.ones((15, 15))) == 0].mean() < 0.01
    assert found[on_section()].mean() > 0.97


@pytest.mark.parametrize("shape", [(1, 1), (2, 2048), (2048, 1), (7, 9)])
@pytest.mark.parametrize("level", [0, 128, 255])
def test_a_blank_picture_of_any_shape_has_no_tissue(shape, level):
    found = find_tissue(np.full((*shape, 3), level, np.uint8), MPP)
    assert found.tissue.shape == found.ink.shape == shape
    assert not found.tissue.any()


@pytest.mark.parametrize(("least", "patches"), [(0, 4), (None, 3), (0.5, 2), (1, 1)])
def test_min_tissue_is_the_share_of_a_patch(embed, tmp_path, least, patches):
    pixels = np.full((224, 224 * 6, 3), 243, np.uint8)
    for left, right in ((0, 224 + 150), (672 + 30, 672 + 100), (1120 + 30, 1120 + 46)):
        pixels[:, left:right] = (200, 120, 180)
    result = embed(write_tiff(tmp_path / "a.tif", pixels), min_tissue=least)
    assert result.coords[:, 0].tolist() == [0, 224, 672, 1120][:patches]


def pen_beside_tissue(path, tissue_width):
    """At 2 µm a pixel: a stroke over the two columns of patches on the left, and tissue from the fifth on."""
    pixels = np.full((1120, 1792, 3), 243, np.uint8)
    pixels[:, 100:350] = (40, 150, 120)
    pixels[:, 896 : 896 + tissue_width] = draw_tissue(896, 1120)[:, :tissue_width]
    return write_tiff(path, pixels, mpp=2)


def amber(path):
    with Image.open(path) as preview:
        return (np.asarray(preview)[:, :900] == (255, 190, 0)).all(axis=2)


def test_dropped_ink_is_shown_and_much_of_it_is_a_warning(embed, tmp_path):
    result = embed(pen_beside_tissue(tmp_path / "a.tif", 448), tmp_path / "out", mpp=2)
    assert set(result.coords[:, 0]) == {896, 1120}
    assert ["--keep-ink" in each for each in result.warnings] == [True]
    shown = amber(tmp_path / "out/a.png")
    assert shown[:, 55:170].mean() > 0.25
    assert not shown[:, 450:675].any()


def test_keep_ink_counts_ink_as_tissue(embed, tmp_path):
    result = embed(pen_beside_tissue(tmp_path / "a.tif", 448), tmp_path / "out", mpp=2, keep_ink=True)
    assert set(result.coords[:, 0]) == {0, 224, 896, 1120}
    assert not result.warnings
    assert not amber(tmp_path / "out/a.png").any()


def test_nothing_but_ink_is_an_error_that_says_so(embed, tmp_path):
    with pytest.raises(PathologyError, match=r"No tissue .* ink.*--keep-ink"):
        embed(pen_beside_tissue(tmp_path / "a.tif", 0), mpp=2)


def test_little_tissue_is_a_warning(embed, tmp_path):
    pixels = np.full((1792, 1792, 3), 243, np.uint8)
    pixels[480:640, 480:640] = draw_tissue(160, 160)
    path = write_tiff(tmp_path / "a.tif", pixels)
    assert ["Little tissue" in each for each in embed(path).warnings] == [True]
    with pytest.raises(PathologyError, match=r"No tissue .* 90% .* --min-tissue"):
        embed(path, min_tissue=0.9)


@pytest.mark.parametrize("warnings", [(), ("Little tissue: 1 mm².", "Much ink.")])
def test_a_resumed_run_has_its_ink_and_warnings(tmp_path, warnings):
    selection = Selection(np.zeros((1, 2), int), Thumbnail(small(), (8, 8)), truth(), ~truth(), warnings)
    with claim(tmp_path, "a", "identity", "fingerprint") as workspace:
        workspace.save_selection("key", selection)
        loaded = workspace.load_selection("key")
        assert loaded.warnings == warnings
        assert np.array_equal(loaded.ink, selection.ink)

        np.savez(next(tmp_path.rglob("key.npz")), origins=[[0, 0]], pixels=small(), downsample=(8, 8), mask=truth())
        assert workspace.load_selection("key") is None
