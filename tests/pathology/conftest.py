import functools

import pytest

import pathembed


@pytest.fixture
def embed(sampler):
    return functools.partial(pathembed.embed_slide, model=sampler, precision="float32")
