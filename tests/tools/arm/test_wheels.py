"""A wheel's tag says what its modules need. `make test-arm` installs the wheels."""

import pytest

from tools.arm.wheels import glibc_minor


@pytest.mark.parametrize(("versions", "minor"), [("GLIBC_2.4 GLIBC_2.35 GLIBC_2.29", 35), ("GLIBC_2.4", 17), ("", 17)])
def test_the_tag_has_the_newest_symbol_version(versions, minor):
    assert glibc_minor(f"  NEEDED  libm.so.6\n  NEEDED  ld-linux-armhf.so.3\n{versions}") == minor


def test_a_library_outside_glibc_is_refused():
    with pytest.raises(RuntimeError, match="libatomic"):
        glibc_minor("  NEEDED  libc.so.6\n  NEEDED  libatomic.so.1\n")
