import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("IRMJAX_TEST_DATA", ROOT.parent / "shared"))


def pytest_configure(config):
    """Workers and subprocesses share one compilation cache, which lasts for this run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="irmjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture
def data():
    if not (DATA / "data" / "tntp").is_dir():
        pytest.skip("the public networks are absent: set IRMJAX_TEST_DATA")
    return DATA
