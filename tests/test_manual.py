"""The README's commands and programs, run as they stand, and the links of every page."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests import needs

README = (needs.ROOT / "README.md").read_text("utf-8")
PAGES = [needs.ROOT / "README.md", *needs.ROOT.glob("docs/*.md"), *needs.ROOT.glob("examples/*.md")]
DIGIT = int(np.load(needs.ROOT / "examples/mnist/expected.npy").argmax())


def block(language):
    (text,) = re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)
    return text


def run(folder, *command, **options):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options |= {"cwd": folder, "env": os.environ | {"PATH": path}, "capture_output": True}
    done = subprocess.run(command, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "examples").symlink_to(needs.ROOT / "examples")
    return tmp_path


def test_the_commands_build_what_the_c_program_calls(folder):
    assert b"PASS" in run(folder, "sh", "-e", "-c", block("sh"))
    assert (folder / "m4.o").read_bytes().startswith(b"\x7fELF\x01")
    include, call = block("c").splitlines()
    (folder / "main.c").write_text(
        f"#include <stdio.h>\n{include}\nint main(void) {{ float pixels[784], scores[10];\n"
        f"fread(pixels, 4, 784, stdin);\n{call}\nfwrite(scores, 4, 10, stdout); return status; }}"
    )
    run(folder, needs.tool("gcc"), "main.c", "libmnist.a", "-o", "main")
    pixels = np.load(folder / "examples/mnist/input.npy").astype(np.float32).tobytes()
    assert np.frombuffer(run(folder, "./main", input=pixels), np.float32).argmax() == DIGIT


def test_the_python_program_reads_the_digit(folder):
    assert int(run(folder, sys.executable, "-c", block("python"))) == DIGIT


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(needs.ROOT)))
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
