"""Fast operations for models. They have no parameters, and work under `jit`, `vmap`, `grad` and `pmap`.

Each has a plain form, and a form that XLA runs faster on a CPU. `cpu_form` chooses, and by default follows the device.
The two agree up to rounding, but only the plain form has forward-mode derivatives.
"""

from eegjax.ops.convolution import conv
from eegjax.ops.depthwise import depthwise_conv
from eegjax.ops.images import conv2d
from eegjax.ops.masks import dropout
from eegjax.ops.normalization import batch_norm, batch_norm_max_pool
from eegjax.ops.recurrence import recurrent

__all__ = ["batch_norm", "batch_norm_max_pool", "conv", "conv2d", "depthwise_conv", "dropout", "recurrent"]
