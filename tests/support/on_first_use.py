"""TensorFlow and Keras, imported by the first test that uses them.

Every worker imports every test file, and only one runs the tests that need these.
"""

import contextlib
import gc
import importlib
import sys

from pathembed.model.networks.quiet_tensorflow import quick_import


class _Module:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # pytest looks for fixtures and marks among a file's names
            raise AttributeError(attribute)
        if self._name not in sys.modules:
            _import(self._name)
        return getattr(sys.modules[self._name], attribute)


def _import(name):
    gc.collect()
    gc.disable()  # or each full collection walks through what has been imported so far
    try:
        with quick_import() if name == "tensorflow" else contextlib.nullcontext():
            importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


tf, keras, xla = _Module("tensorflow"), _Module("keras"), _Module("tensorflow.compiler.tf2xla.python.xla")
