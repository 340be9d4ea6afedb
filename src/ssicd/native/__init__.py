"""The C++ kernels, from the widest build that this processor runs. See __init__.pyi.

The environment variable SSICD_ISA picks a narrower one. All builds give the same results.
"""

import os
from importlib import import_module
from types import ModuleType

from ssicd.errors import SsicdError


def load(instruction_set: str) -> ModuleType:
    return import_module(f"{__name__}._{instruction_set}")


INSTRUCTION_SETS: list[str] = load("portable").instruction_sets()
INSTRUCTION_SET = os.environ.get("SSICD_ISA") or INSTRUCTION_SETS[-1]
if INSTRUCTION_SET not in INSTRUCTION_SETS:
    raise SsicdError(f"SSICD_ISA is {INSTRUCTION_SET!r}; this processor runs {', '.join(INSTRUCTION_SETS)}")

globals().update({name: kernel for name, kernel in vars(load(INSTRUCTION_SET)).items() if name[0] != "_"})
