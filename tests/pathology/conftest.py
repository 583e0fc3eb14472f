import functools

import pytest

import pathology


@pytest.fixture
def embed(sampler):
    return functools.partial(pathology.embed_slide, model=sampler, precision="float32")
