from contextlib import ExitStack

import pytest

from tests.standins.pluto import PlutoStandIn
from tests.standins.soapy import SoapyStandIn


@pytest.fixture
def make_soapy(soapy_module, tmp_path):
    return lambda samples, **options: SoapyStandIn(tmp_path / "radio", samples, **options)


@pytest.fixture
def make_pluto(libiio):
    with ExitStack() as stack:
        yield lambda samples: stack.enter_context(PlutoStandIn(samples))


@pytest.fixture(params=["soapy", "pluto"])
def make_standin(request):
    """Each of the two stand-ins in turn."""
    return request.getfixturevalue(f"make_{request.param}")
