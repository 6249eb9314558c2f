import gc
import os
import re
import warnings
from pathlib import Path

import jax
import pytest

import popl_jax as pj
from popl_jax._engine.placement import enable_x64

# Compiling is much of the tests' time. XLA's older emitters take half as long, and with no
# optimisation a third of that. An unknown flag would end the process, so those for the emitters
# are only for versions that are known to have them. The caller's own flags come last, and win.
_FLAGS = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    _FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join([*_FLAGS, os.environ.get("XLA_FLAGS", "")]).strip()
    # The workers' BLAS threads would only spin on each other's cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Some users forbid it. Set for all tests, it holds every kernel to that, and none is traced twice.
jax.config.update("jax_numpy_rank_promotion", "raise")
# Traced code is millions of lasting objects, which Python would search for garbage again and again.
gc.set_threshold(200_000, 50, 100)


_OF_SOLVERS = re.compile(
    r"tests/(core/|engine/test_(devices|large_markets|search|working_set)|market/test_picking|"
    r"portfolio/test_(accuracy|constraint|models|plan|solve|sweep|theorems))"
)


def pytest_collection_modifyitems(items):
    """Each worker traces for itself, and starts on its own half of the list. So the tests of the
    solvers' many shapes go to one end, and those that share the product's few to the other."""

    def place(item):
        if "retraced" in item.fixturenames:  # first, while there is nothing to forget
            return 0
        return 1 if _OF_SOLVERS.match(item.nodeid) else 2 if "/io/" in item.nodeid else 3

    items.sort(key=place)


def pytest_sessionfinish():
    gc.freeze()  # or those objects are searched several times more on the way out


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory, pytestconfig):
    """No test reaches the network or the user's cache. Compiled code lasts between runs."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POPL_CACHE_DIR", str(base / "cache"))
        patch.setenv("POPL_DATA_URL", (base / "no-mirror").as_uri())
        patch.setenv("MPLBACKEND", "Agg")
        kept = getattr(pytestconfig, "cache", None)
        compiled = str(kept.mkdir("compiled") if kept else base / "compiled")
        patch.setenv("JAX_COMPILATION_CACHE_DIR", compiled)
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        jax.config.update("jax_compilation_cache_dir", compiled)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        yield


@pytest.fixture(scope="session")
def port0():
    return pj.load("port0")


@pytest.fixture(scope="session")
def public_file():
    """The path of a file of public data; skips the test if there is none."""

    def find(name):
        folder = os.environ.get("POPL_DATA_DIR")
        found = list(Path(folder).glob(f"**/{name}")) if folder else []
        if not found:
            pytest.skip(f"needs {name} under POPL_DATA_DIR")
        return found[0].resolve()

    return find


@pytest.fixture(scope="session")
def orlib(public_file):
    return lambda name: public_file(f"{name}.txt")


@pytest.fixture(scope="session")
def real_market(orlib):
    def load(name):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pj.DataWarning)
            return pj.load(name if name == "port0" else orlib(name))

    return load


@pytest.fixture
def x64():
    with enable_x64(True):
        yield


@pytest.fixture(scope="session")
def _compilations():
    seen = []

    def listen(event, _, **facts):
        if event.endswith("backend_compile_duration"):  # a hit in the disk cache counts too
            seen.append(facts.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    return seen


@pytest.fixture
def compiled(_compilations):
    """The names of the functions compiled since the list was last cleared."""
    _compilations.clear()
    return _compilations
