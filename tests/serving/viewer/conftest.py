import contextlib
import shutil

import numpy as np
import pytest

from pathembed.model.synthetic_tissue import draw_tissue
from pathembed.pathology.whole_files import locked
from tests.support.processes import PATHEMBED, free_port, pathembed, running
from tests.support.slides import write_tiff

TISSUE = draw_tissue(1344, 896, seed=3)
TISSUE[:, 672:] //= np.array([3, 6, 1], np.uint8)  # a second kind of tissue, on the right
SECOND = np.roll(TISSUE, 448, axis=0)
ODD_NAME = "b <img src=x onerror=alert(1)> é%2F#?&:1"


@pytest.fixture(scope="session")
def embedded(shared_folder, model_flags):
    """Two slides of 6 x 4 patches, which have the same patches in other rows; and one that failed."""
    root = shared_folder / "viewed"
    with locked(shared_folder / "viewed.lock"):
        if not root.exists():
            write_tiff(root / "slides/a.tif", TISSUE)
            write_tiff(root / "slides/b.tif", SECOND)
            (root / "slides/broken.svs").write_text("no slide")
            done = pathembed("embed", root / "slides", "--out", root / "features", "--min-tissue", "0", *model_flags)
            assert "2 done" in done.stdout, done.stdout + done.stderr
            for form in ("{}.h5", ".pathembed/{}"):  # embed itself would choose a tamer name
                (root / "features" / form.format("b")).rename(root / "features" / form.format(ODD_NAME))
    return root


@pytest.fixture
def features(embedded, tmp_path):
    return shutil.copytree(embedded / "features", tmp_path / "features")


@contextlib.contextmanager
def view(folder, *flags, **environment):
    command = [PATHEMBED, "view", folder, "--port", port := free_port(), "--no-browser", *flags]
    with running(command, port, environment, may_fork=True) as server:
        server.wait_for("/viewer/files/base.css")
        yield server
        assert "Traceback" not in server.log
