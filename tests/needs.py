"""What a test needs from outside the project. Its absence skips the test, but fails it in CI."""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def data(name):
    folder = ROOT / os.environ.get("NNJIT_TEST_DATA", "../shared/data") / name
    if not folder.exists():
        missing(f"no test data `{name}`: set NNJIT_TEST_DATA to the folder that holds it")
    return folder


def tool(name):
    return shutil.which(name) or missing(f"`{name}` is not installed")


def compiler(name, *flags):
    """One that can link a program: its C library is often a package of its own."""
    if not _links(tool(name), *flags):
        missing(f"`{' '.join([name, *flags])}` cannot link a program: it lacks its C library")
    return name


@functools.cache
def _links(*command):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "main.c").write_text("#include <stdio.h>\nint main(void) { return 0; }\n")
        return not subprocess.run([*command, "main.c"], cwd=folder, capture_output=True).returncode
