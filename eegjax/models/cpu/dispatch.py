"""The one place that chooses between a layer's plain code and its CPU kernel.

A kernel is listed under a hash of the plain code that it was tested against. If you edit that code, in place or in a
copy, the hash no longer matches, and your code runs in place of the kernel.
"""

import ast
import functools
import hashlib
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar, cast

from eegjax.models.cpu import autoencoder, convolution, filter_banks, gru, lstm, normalization
from eegjax.models.cpu.xla import on_cpu
from eegjax.models.layers import normalization as plain_normalization

_Method = TypeVar("_Method", bound=Callable[..., Any])

# A test prints the new hash when plain code changes. Enter it here only if the kernel still equals that code.
KERNELS: dict[str, Callable[..., Any]] = {
    "f4bff38c412f": convolution.conv_block,
    "bc3a6330bfee": lstm.scan,
    "2f1ff2097714": gru.scan,
    "4b62d6dcce75": autoencoder.conv_2d,
    "d4826ba26e5c": normalization.norm_pool,
    "38b1d72ce296": filter_banks.time_then_space,
    "87f53a99ecab": filter_banks.eegnet,
}


def with_cpu_kernel(method: _Method) -> _Method:
    """Decorates a module's method, so that its kernel runs instead on a CPU, unless `cpu_form` is False."""
    kernel = KERNELS.get(source_hash(method))
    if kernel is None:
        return method

    @functools.wraps(method)
    def dispatch(module: Any, *arguments: Any, **keywords: Any) -> Any:
        use_kernel = on_cpu() if module.cpu_form is None else module.cpu_form
        return (kernel if use_kernel else method)(module, *arguments, **keywords)

    return cast(_Method, dispatch)


def source_hash(method: Callable[..., Any]) -> str:
    """Hashes a method's code, and that of batch norm if it uses that. Comments and docstrings do not count."""
    try:
        source = _without_docstrings(inspect.getsource(method))
    except (OSError, SyntaxError):
        return ""
    if "BatchNorm" in source:
        source += _without_docstrings(inspect.getsource(plain_normalization))
    return hashlib.sha256(source.encode()).hexdigest()[:12]


@functools.cache
def _without_docstrings(source: str) -> str:
    tree = ast.parse(textwrap.dedent(source))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            node.body = node.body[1:]
    return ast.unparse(tree)
