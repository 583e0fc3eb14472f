"""timm in PyTorch, run by the Python of a venv that has them: `python timm_worker.py FOLDER PATCHES.npy PRECISION`.

For each batch size on a line of its input, it embeds all the patches and answers with a line of JSON.
"""

import json
import sys
import time

import numpy as np
import timm
import torch

folder, patches_file, precision = sys.argv[1:]
model = timm.create_model(f"local-dir:{folder}", pretrained=True).eval()
mean, std = (torch.tensor(model.pretrained_cfg[each]) for each in ("mean", "std"))
images = ((torch.from_numpy(np.load(patches_file)) / 255 - mean) / std).permute(0, 3, 1, 2).contiguous()
versions = f"timm {timm.__version__} in PyTorch {torch.__version__}"

with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16, enabled=precision == "bfloat16"):
    model(images[:1])
    for line in sys.stdin:
        began = time.perf_counter()
        vectors = torch.cat([model(batch) for batch in images.split(int(line))])
        rate = len(images) / (time.perf_counter() - began)
        print(json.dumps({"rate": rate, "vectors": vectors.float().tolist(), "versions": versions}), flush=True)
