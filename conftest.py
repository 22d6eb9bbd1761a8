"""Settings for all tests, including the examples in the package's docstrings."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

jax.config.update("jax_num_cpu_devices", 4)

# The examples in these files compile whole models.
SLOW_EXAMPLES = ("eegjax/models/", "eegjax/api.py", "eegjax/preprocessing/conditions.py")


def pytest_collection_modifyitems(items):
    for item in items:
        if "real_data" in getattr(item, "fixturenames", ()) or item.nodeid.startswith(SLOW_EXAMPLES):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory, pytestconfig):
    """No test reads the user's data or cache, or reaches the network. All tests share their compiled programs."""
    cache = tmp_path_factory.mktemp("cache")
    (cache / "compiled").symlink_to(pytestconfig.cache.mkdir("compiled"))
    with pytest.MonkeyPatch.context() as patch:
        for name in ("EEGJAX_DATA", "EEGJAX_MIRROR", "JAX_COMPILATION_CACHE_DIR", "COLUMNS"):
            patch.delenv(name, raising=False)
        patch.setenv("EEGJAX_CACHE", str(cache))
        patch.setenv("EEGJAX_OFFLINE", "1")
        patch.setenv("JAX_PLATFORMS", "cpu")
        # The tests spend most of their time compiling, so less optimisation makes them faster.
        patch.setenv("XLA_FLAGS", "--xla_cpu_prefer_vector_width=512 --xla_backend_optimization_level=1")
        jax.config.update("jax_compilation_cache_dir", str(cache / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.devices()
        yield


@pytest.fixture(autouse=True)
def _doctest_setting(request, doctest_namespace):
    """An example in a docstring may use `np`, `jax` and `jnp`, and runs in an empty folder."""
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(np=np, jax=jax, jnp=jnp)
        monkeypatch = request.getfixturevalue("monkeypatch")
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
        if request.node.nodeid.startswith("eegjax/models/"):
            # Without jit, each operation of a model would be compiled by itself.
            monkeypatch.setattr(nn.Module, "init_with_output", jax.jit(nn.Module.init_with_output, static_argnums=0))
