"""Compiles the kernels side by side. Only the installation uses it."""

import os
import subprocess
import sys
from pathlib import Path

from setuptools import Extension
from setuptools.command.build_ext import build_ext

MOST_JOBS = 4  # the largest kernel takes a quarter of the time, and a login node is shared


class Build(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = min(os.cpu_count() or 1, MOST_JOBS)

    def build_extension(self, extension: Extension) -> None:
        # Cython is not safe in threads, so each translation has a process of its own.
        (source,) = map(Path, extension.sources)
        subprocess.run([sys.executable, "-m", "cython", source], check=True)
        extension.sources = [str(source.with_suffix(".c"))]
        super().build_extension(extension)
