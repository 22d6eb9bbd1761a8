"""Faster CPU kernels for some layers. Each has the parameters and the results of the plain layer that it replaces.

You need not read this package to understand or change a model. `dispatch.py` decides when a kernel is used.
"""

from eegjax.models.cpu.dispatch import with_cpu_kernel

__all__ = ["with_cpu_kernel"]
