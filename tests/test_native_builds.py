import platform
import re
import subprocess
from importlib.util import find_spec

import pytest


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only x86-64 has several builds of the kernels")
def test_the_widest_build_fuses_no_multiply_and_add():
    """It would round unlike the others. Comparing results shows that only on a processor that can run it."""
    build = find_spec("ssicd.native._avx512").origin
    code = subprocess.check_output(["objdump", "--disassemble", "--no-show-raw-insn", build], text=True)
    assert "vmulps" in code and not re.findall(r"\bvfn?m(?:add|sub)\w+", code)
