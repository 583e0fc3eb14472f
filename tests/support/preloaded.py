"""What the process that commands are forked from imports."""

import gc
import importlib

gc.disable()
for _name in ("cli", "cli.check", "cli.embed", "cli.view", "hosted.process", "process.server"):
    importlib.import_module(f"pathembed.serving.{_name}")
for _name in ("pathembed.model.engines.cache", "google.cloud.storage", "pydicom.sr.codedict"):
    importlib.import_module(_name)
importlib.import_module("highdicom._standard_utils").get_module_attribute_map()
gc.freeze()
gc.enable()
