"""Reliable wireless links by soft combining of duplicate frames.

The Python API is what this module exports. Every submodule is internal and may change.
"""

__all__ = ["__version__"]
__version__ = "0.1.0"
