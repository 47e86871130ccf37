import pytest

from kalmannet_ofdm import native
from kalmannet_ofdm.native.library import SWITCH


@pytest.fixture(scope="session")
def both():
    """`both(call)` gives its result with the kernels and without, having checked that a kernel ran."""
    if not native.available():
        pytest.skip(native.status())

    def run(call):
        with pytest.MonkeyPatch.context() as patch:
            kernels, layout = [], native.library._layout
            patch.setattr(native.library, "_layout", lambda *x: kernels.append(x) or layout(*x))
            compiled = call()
            assert kernels
            kernels.clear()
            patch.setenv(SWITCH, "0")
            reference = call()
            assert not kernels
        return compiled, reference

    return run
