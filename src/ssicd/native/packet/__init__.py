"""The C++ code that handles packets: the rules for frames, and the thread that carries them."""

from ssicd.native._packet import *  # noqa: F403
