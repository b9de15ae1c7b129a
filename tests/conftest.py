import pytest
from building import BACKENDS


@pytest.fixture(params=BACKENDS)
def backend(request):
    return request.param
