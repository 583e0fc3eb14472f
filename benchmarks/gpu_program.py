"""Runs the GPU engine's XLA program on a machine that has JAX and no TensorFlow.

    python -m benchmarks.gpu_program export FOLDER --model dinov2-small --tiles PATCHES.zip
    python FOLDER/run.py FOLDER                     # on the machine with the GPU, after copying the folder there
    python -m benchmarks.gpu_program judge FOLDER --tiles PATCHES.zip

The program is the one that the engine tries first for a precision, as StableHLO for each batch size.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
import tensorflow as tf

from benchmarks.labelled_patches import read_labelled_patches
from pathembed.model.encoder import load_encoder
from pathembed.model.engines.agreement import AUTO_BOUND, Reference
from pathembed.model.engines.mixed_precision import half_precision_layers, ready_for_rounding
from pathembed.model.engines.trial_patches import check_patches
from pathembed.model.graph.to_tensorflow import to_tensorflow
from pathembed.model.graph.translate import translate
from pathembed.model.networks.network import Network
from pathembed.model.networks.weights import open_weights
from pathembed.model.options import PATCH_SIZE, ModelOptions

_BATCH_SIZES = 1, 64


def export(folder: Path, model: str, precisions: list[str], tiles: str) -> None:
    """Write the programs, their weights, the patches, and the script that runs them."""
    folder.mkdir(parents=True, exist_ok=True)
    with open_weights(model) as weights:
        graph = ready_for_rounding(translate(Network(weights)))
    weight_types = {}
    for precision in precisions:
        function = to_tensorflow(graph, next(half_precision_layers(graph, precision, is_named=False)), precision)
        for size in _BATCH_SIZES:
            batch = tf.zeros([size, PATCH_SIZE, PATCH_SIZE, 3], tf.uint8)
            program = function.experimental_get_compiler_ir(batch)(stage="stablehlo")
            (folder / f"{precision}-{size}.mlir").write_text(program)
        arrays = [tensor.numpy() for tensor in function.get_concrete_function(batch).captured_inputs]
        weight_types[precision] = [array.dtype.name for array in arrays]
        # NumPy's files cannot name bfloat16, so the bits are stored.
        np.savez(folder / f"{precision}.npz", *(array.view(f"u{array.itemsize}") for array in arrays))
    (folder / "programs.json").write_text(json.dumps({"batch_sizes": _BATCH_SIZES, "weight_types": weight_types}))
    np.save(folder / "check.npy", check_patches(PATCH_SIZE).patches)
    shutil.copyfile(tiles, folder / "tiles.zip")
    shutil.copyfile(Path(__file__).parent / "stand_ins/jax_runner.py", folder / "run.py")


def judge(folder: Path, model: str, tiles: str) -> None:
    """Compare the vectors that the script left in the folder with float32 on this CPU."""
    labelled, trial = read_labelled_patches(tiles), check_patches(PATCH_SIZE)
    with load_encoder(ModelOptions(model, precision="float32", device="cpu")) as encoder:
        of_check, of_tiles = encoder.stream([trial.patches, labelled.patches])
    print(f"float32 on the CPU: {labelled.judge(of_tiles, of_tiles)}")
    for path in sorted(folder.glob("*-vectors.npz")):
        with np.load(path) as vectors:
            check = Reference(trial, of_check).judge(vectors["check"], range(len(of_check)))
            print(f"{path.stem.removesuffix('-vectors')}: {labelled.judge(vectors['tiles'], of_tiles)}")
        print(f"  The start-up check {'passes' if check.meets(AUTO_BOUND) else 'fails'}: {check}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("step", choices=["export", "judge"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="dinov2-small", help="one that takes 224 pixels")
    parser.add_argument("--precisions", nargs="+", default=["float16", "bfloat16"])
    parser.add_argument("--tiles", required=True, help="a zip of labelled patches, as for benchmarks.accuracy")
    arguments = parser.parse_args()
    if arguments.step == "export":
        export(arguments.folder, arguments.model, arguments.precisions, arguments.tiles)
    else:
        judge(arguments.folder, arguments.model, arguments.tiles)


if __name__ == "__main__":
    main()
