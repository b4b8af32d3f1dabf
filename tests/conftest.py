import os
from functools import partial
from pathlib import Path

import pytest
from format_support import write_file
from hypothesis import settings

from lsopt.eigen.loading import has_slepc

# The examples still change with Hypothesis's version and with the constants in lsopt's source, which it mixes
# in. So a test under @given must hold for every input; one that holds for most takes fixed seeds.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# MPI stays on shared memory and loopback, in the tests' own process and in those that they start.
os.environ.setdefault("OMPI_MCA_btl", "self,vader")
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")  # Tests run side by side, on few cores.
os.environ.setdefault("OMPI_MCA_pml", "ob1")
os.environ.setdefault("OMPI_MCA_oob_tcp_if_include", "lo")
os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")


def require(present, what):
    """Skip the test if a part is missing, except under CI=true, which must run everything."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{what} is not installed")


def pytest_runtest_setup(item):
    if item.get_closest_marker("mpi"):
        from support import has_mpi

        require(has_mpi() and has_slepc(), "MPI with SLEPc")


@pytest.fixture
def write(tmp_path):
    return partial(write_file, tmp_path)


@pytest.fixture
def data():
    """The folder of public benchmark plants."""
    if not os.environ.get("LSOPT_DATA"):
        pytest.skip("LSOPT_DATA does not name the folder of benchmark plants")
    return Path(os.environ["LSOPT_DATA"])


@pytest.fixture(params=["scipy", pytest.param("slepc", marks=pytest.mark.backend)])
def backend(request):
    """Each sparse back end in turn."""
    require(request.param == "scipy" or has_slepc(), "SLEPc")
    return request.param
