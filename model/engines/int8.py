"""int8 through NNCF."""

import contextlib
import io
import logging
import math
from collections.abc import Iterator

import openvino as ov

from pathembed.model.arrays import Patches
from pathembed.model.engines import cpu
from pathembed.model.errors import ModelError

log = logging.getLogger(__name__)

_SHARES = (1.0, 0.75, 0.5)


def quantized_models(model: ov.Model, calibration: Patches) -> Iterator[ov.Model]:
    """Ever more careful quantizations: each leaves more of the early layers, which suffer most, in floats.

    Only dense layers are quantized. The first layer, depthwise convolutions, attention and layers that see only the
    class token are a small part of the work and a large part of the error.
    """
    try:
        import nncf
        from nncf.quantization.advanced_parameters import AdvancedSmoothQuantParameters
    except ImportError as error:
        raise ModelError(
            "--precision int8 needs NNCF. In the checkout, run: .venv/bin/pip install -e '.[int8]'"
        ) from error
    logging.getLogger("nncf").setLevel(logging.ERROR)

    operations = model.get_ordered_ops()
    layers = [each.friendly_name for each in operations if _is_dense(each)][1:]
    # Layer normalisation leaves a few channels far larger than the rest; SmoothQuant moves that into the weights.
    alpha = 0.5 if any(each.get_type_name() == "MVN" for each in operations) else -1
    parameters = nncf.AdvancedQuantizationParameters(
        # Without VNNI, sums of 8-bit products saturate unless the weights keep to 7 bits.
        overflow_fix=nncf.OverflowFix.ENABLE if cpu.is_x86_without_vnni() else nncf.OverflowFix.DISABLE,
        smooth_quant_alphas=AdvancedSmoothQuantParameters(convolution=alpha, matmul=alpha),
    )
    if not layers:
        raise ModelError("This model has no layers that int8 could speed up. Use --precision auto.")
    for share in _SHARES:
        chosen = set(layers[int(len(layers) * (1 - share)) :])
        log.info("Quantizing %d of %d layers on %d patches", len(chosen), len(layers) + 1, len(calibration))
        others = [each.friendly_name for each in operations if each.friendly_name not in chosen]
        with contextlib.redirect_stdout(io.StringIO()):  # progress bars
            quantized = nncf.quantize(
                model.clone(),
                nncf.Dataset([patch[None] for patch in calibration]),
                subset_size=len(calibration),
                model_type=nncf.ModelType.TRANSFORMER if alpha > 0 else None,
                preset=nncf.QuantizationPreset.MIXED,
                ignored_scope=nncf.IgnoredScope(names=others, validate=False),
                advanced_parameters=parameters,
            )
        yield quantized


def _is_dense(operation: ov.Node) -> bool:
    if operation.get_type_name() not in ("MatMul", "Convolution"):
        return False
    weights = operation.input_value(1)
    has_rows = math.prod(operation.output(0).shape) > weights.shape[0]
    return bool(has_rows and weights.get_node().get_type_name() == "Constant")
