"""Half precision on a trained ViT from the hub. Seeded weights hide its error."""

import os
import subprocess
import sys

import numpy as np
import pytest

from pathembed.model.engines.agreement import AUTO_BOUND
from pathembed.model.synthetic_tissue import draw_patches
from tests.model.engines.test_large_models import graph_of

DOWNLOAD = """
from pathembed.model.networks.downloads import download_from_hub, hub_problem
if not hub_problem("facebook/dinov2-small", 10):
    print(download_from_hub("facebook/dinov2-small", None))
"""


@pytest.fixture(scope="module")
def dinov2_small():
    online = os.environ | {"HF_HUB_OFFLINE": "0"}
    done = subprocess.run([sys.executable, "-c", DOWNLOAD], env=online, capture_output=True, text=True, timeout=600)
    if not done.stdout:
        pytest.skip(f"Hugging Face cannot be reached. {done.stderr[-200:]}")
    return done.stdout.strip()


def test_bfloat16_keeps_within_the_bound_of_auto_only_with_centred_keys(dinov2_small):
    """Blame rounds wherever OpenVINO may, so it stands in for that engine on a CPU without bfloat16."""
    from pathembed.model.engines.mixed_precision import half_precision_layers, ready_for_rounding
    from pathembed.model.graph.blame import blame, in_half_precision

    def expected_cosine(graph):
        layers = next(half_precision_layers(graph, "bfloat16", is_named=False))
        errors = blame(graph, layers, in_half_precision("bfloat16"), draw_patches(3))
        return 1 - np.mean(sum(errors.values())) / 2

    graph = graph_of(dinov2_small)
    assert expected_cosine(graph) < AUTO_BOUND.tissue.cosine < expected_cosine(ready_for_rounding(graph))
