"""Run by setup.py, from the repository's root. It has cffi write the module that describes interface.h to Python."""

from pathlib import Path

from cffi import FFI

interface = FFI()
interface.cdef(Path("slsdist/compiled/interface.h").read_text())
interface.set_source("slsdist.compiled._interface", None)
