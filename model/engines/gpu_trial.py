"""A script that tries one device, as in `gpu_trial.py GPU 0`. Some faults of CUDA abort the process that meets them."""

import gc
import sys

from pathembed.model.networks.nvrtc import preload_nvrtc


def main(kind: str, number: int) -> None:
    preload_nvrtc()
    gc.disable()  # these two halve the time of the import
    sys.modules["keras"] = None  # type: ignore[assignment]
    import tensorflow as tf

    device = tf.config.list_physical_devices(kind)[number]
    tf.config.set_visible_devices([device] if kind == "GPU" else [], "GPU")
    if kind == "GPU":
        tf.config.experimental.set_memory_growth(device, True)
    tf.config.set_soft_device_placement(False)

    @tf.function(jit_compile=True, autograph=False)  # type: ignore[untyped-decorator]
    def work(x: tf.Tensor) -> tf.Tensor:
        """It needs cuDNN, cuBLAS, and XLA's compiler with libdevice."""
        rows = tf.reshape(tf.nn.conv2d(x, x[:3, :3], 1, "VALID"), [-1, 64])
        return tf.reduce_mean(tf.math.log(tf.matmul(rows, rows, transpose_b=True)))

    with tf.device(f"/{kind}:0"):
        result = float(tf.exp(work(tf.ones([4, 8, 64, 64]))))
    if not abs(result / (64 * (3 * 3 * 64) ** 2) - 1) < 0.01:
        sys.exit("It computes wrong results.")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
