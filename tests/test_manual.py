"""The manual's commands and listings, run as they stand, and the links and paths of every page."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests import needs

PAGES = [needs.ROOT / "README.md", *needs.ROOT.glob("docs/*.md"), *needs.ROOT.glob("examples/*.md")]
DIGIT = int(np.load(needs.ROOT / "examples/mnist/expected.npy").argmax())


def blocks(language, page):
    return re.findall(
        rf"```{language}\n(.*?)```", (needs.ROOT / page).read_text("utf-8"), re.DOTALL
    )


def block(language, page="README.md"):
    (text,) = blocks(language, page)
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
    run(folder, needs.compiler("gcc"), "main.c", "libmnist.a", "-o", "main")
    pixels = np.load(folder / "examples/mnist/input.npy").astype(np.float32).tobytes()
    assert np.frombuffer(run(folder, "./main", input=pixels), np.float32).argmax() == DIGIT


def test_the_python_program_reads_the_digit(folder):
    assert int(run(folder, sys.executable, "-c", block("python"))) == DIGIT


def export_from_pytorch(folder):
    """PyTorch is too large for the tests to install. Without it, an earlier export stands in."""
    if all(map(importlib.util.find_spec, ("torch", "onnxscript"))):
        run(folder, sys.executable, "-c", block("python", "docs/pytorch.md"))
        return
    mnist = needs.ROOT / "examples" / "mnist"
    shutil.copy(mnist / "mnist.onnx", folder / "net.onnx")
    for name, saved in {"image": "input", "scores": "expected"}.items():
        np.load(mnist / f"{saved}.npy").astype(np.float32).tofile(folder / f"{name}.bin")


def test_the_walk_from_pytorch_ends_in_pytorchs_scores(tmp_path):
    needs.compiler("cc")
    export_from_pytorch(tmp_path)
    (tmp_path / "main.c").write_text(block("c", "docs/pytorch.md"))
    printed = run(tmp_path, "sh", "-e", "-c", block("sh", "docs/pytorch.md"))
    assert printed.startswith(b"PASS")
    expected = np.fromfile(tmp_path / "scores.bin", np.float32)
    np.testing.assert_allclose([*map(float, printed.split()[-10:])], expected, atol=1e-5)


def test_the_architectures_listings_are_what_its_commands_write(tmp_path):
    page = "docs/architecture.md"
    (tmp_path / "small.nnl").write_text(block("nnl", page))
    run(tmp_path, "sh", "-e", "-c", block("sh", page))
    graph, schedule, assembly = (
        (tmp_path / f"small.{suffix}").read_text("utf-8") for suffix in ("graph", "schedule", "s")
    )

    def part(listing, text):
        """An ellipsis stands for anything."""
        found = re.search(".*?".join(map(re.escape, listing.split("…"))), text, re.DOTALL)
        assert found, f"{page} is out of date, and should quote from:\n{text}"
        return found[0]

    for listing, text in zip(blocks("text", page), (graph, schedule), strict=True):
        part(listing, text)
    loop = part(*(re.sub(r"(\s|#.*)+", " ", x) for x in (block("asm", page), assembly)))
    assert [loop.count(x) for x in ("vmovups", "vbroadcastss", "vfmadd")] == [4 * 2, 4 * 6, 4 * 12]


def anchors(page):
    titles = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(needs.ROOT)))
def test_links_lead_to_files_and_their_headings(page):
    for name, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)", page.read_text("utf-8")
    ):
        linked = page.parent / name if name else page
        assert linked.exists()
        assert not anchor or anchor in anchors(linked)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(needs.ROOT)))
def test_source_files_and_folders_that_a_page_names_exist(page):
    text, roots = page.read_text("utf-8"), (needs.ROOT, needs.ROOT / "nnjit", page.parent)
    paths = re.findall(r"[` ]((?:[a-z]\w*/)*\w+\.py|(?:[a-z]\w*/)+)(?=[` ])", text)
    paths += re.findall(r"\b(?:tests|benchmarks)/[\w/.]*\w", text)
    modules = re.findall(r"-m ((?:tests|benchmarks)[\w.]+)", text)
    paths += [x for x in modules if not importlib.util.find_spec(x)]
    assert [x for x in paths if not any((root / x).exists() for root in roots)] == []
