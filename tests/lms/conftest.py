import pytest

from leafsign_core.lms import kernel as kernels

NATIVE = ("avx512", "shani", "avx2", "portable")


def _or_skip(name):
    if name in NATIVE and name not in [each.name for each in kernels.available()]:
        pytest.skip(f"this processor does not run the {name} kernel")
    return kernels.named(name)


@pytest.fixture(params=NATIVE)
def native(request):
    """Each C kernel."""
    return _or_skip(request.param)


@pytest.fixture(params=(*NATIVE, "hashlib"))
def kernel(request):
    """Each C kernel, and the reference."""
    return _or_skip(request.param)
