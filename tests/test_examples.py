"""The examples, built and run as their README says."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import wave
from itertools import islice, takewhile
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest

from tests import needs
from tests.artifacts import onnx_model

EXAMPLES = needs.ROOT / "examples"
DIGITS = sorted((EXAMPLES / "mnist" / "digits").glob("*.pgm"))
WORDS = 40


def run(*command, **options):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def judged(pixels):
    """The digits that ONNX Runtime reads, with the classifier's ONNX file."""
    session = onnxruntime.InferenceSession(EXAMPLES / "mnist" / "mnist.onnx")
    images = np.asarray(pixels, np.float32).reshape(-1, 1, 1, 28, 28)
    return [session.run(None, {"image": image})[0].argmax() for image in images]


@pytest.fixture
def copy(tmp_path):
    """So that builds leave nothing in the project."""
    ignored = shutil.ignore_patterns("build", "target")
    return shutil.copytree(EXAMPLES, tmp_path / "examples", ignore=ignored)


@pytest.fixture(scope="module")
def score():
    digits = np.load(EXAMPLES / "mnist" / "held_out.npz")
    return np.count_nonzero(judged(digits["images"]) == digits["labels"])


def assert_reads_the_digits(program):
    lines = run(program, *DIGITS).splitlines()
    expected = judged([np.fromfile(picture, np.uint8)[-28 * 28 :] for picture in DIGITS])
    assert [int(re.search(r"\.pgm: (\d)", line)[1]) for line in lines] == expected
    assert expected == list(range(10))
    refused = subprocess.run([program, __file__], capture_output=True, text=True)
    assert refused.returncode == 1
    assert "PGM picture" in refused.stderr


@pytest.mark.parametrize("model", ["mlp/iris.nnl", "residual/block.nnl", "mnist/mnist.nnl"])
def test_each_model_gives_what_pytorch_gave(model):
    files = "--input", "input.npy", "--expected", "expected.npy"
    model = EXAMPLES / model
    assert run("nnjit", "test", model.name, *files, cwd=model.parent).startswith("PASS")


def test_the_readme_gives_the_classifiers_score(score):
    assert f"right on {score} of its 1,000" in (EXAMPLES / "README.md").read_text("utf-8")


def test_the_executable(tmp_path, score):
    printed = run(sys.executable, EXAMPLES / "mnist" / "classify.py", cwd=tmp_path)
    assert f"{score} of 1000 held-out digits" in printed
    assert (tmp_path / "build" / "mnist").read_bytes().startswith(b"\x7fELF")


def test_python(score):
    assert run(sys.executable, EXAMPLES / "python" / "digits.py").startswith(f"{score} of 1000")


def test_c(copy):
    flags = "CFLAGS=-std=c99 -pedantic -Wall -Wextra -Werror"
    run(needs.tool("make"), "-C", copy / "c", f"CC={needs.compiler('cc')}", flags)
    assert_reads_the_digits(copy / "c" / "build" / "classify")


def test_cpp_with_cmake(copy, tmp_path):
    needs.compiler("c++")
    needs.tool("make")
    cmake, build = needs.tool("cmake"), tmp_path / "build"
    run(cmake, "-S", copy / "cpp", "-B", build, "-DCMAKE_CXX_FLAGS=-Wall -Wextra -Werror")
    run(cmake, "--build", build)
    assert_reads_the_digits(build / "classify")


@pytest.mark.skipif(not shutil.which("cargo"), reason="Rust is not installed")
def test_rust(copy):
    needs.compiler("cc")
    run("cargo", "build", "--offline", "--target-dir", "target", cwd=copy / "rust")
    assert_reads_the_digits(copy / "rust" / "target" / "debug" / "classify")


def test_the_photograph():
    network = needs.ROOT / "build" / "models" / "resnet18.onnx"
    if not network.exists():
        pytest.skip("ResNet-18 is not exported: run `python -m benchmarks.models resnet18`")
    pytest.importorskip("PIL")
    printed = run(sys.executable, EXAMPLES / "python" / "photograph.py", network)
    assert "bow tie" in printed
    assert "military uniform" in printed


def greedy(model, prompt, *others, banned=()):
    """ONNX Runtime's likeliest tokens, without end. The prompt is a list of pieces."""
    session = onnxruntime.InferenceSession(model.SerializeToString())
    inputs = session.get_inputs()
    shapes = ([0 if n == "past" else n for n in x.shape] for x in inputs[1 + len(others) :])
    past, pieces = [np.zeros(shape, np.float32) for shape in shapes], list(prompt)
    while True:
        feeds = zip(inputs, [np.array([pieces.pop(0)]), *others, *past], strict=True)
        logits, *past = session.run(None, {x.name: array for x, array in feeds})
        if not pieces:
            logits[..., list(banned)] = -np.inf
            pieces = [[token := logits[0, -1].argmax().item()]]
            yield token


def language_model(heard=False):
    """The signature of the exports, around a recurrence that reads the whole cache."""
    random = np.random.default_rng(0)
    words, head = (np.float32(random.standard_normal(x)) for x in ((WORDS, 8), (8, WORDS)))
    return onnx_model(
        f"""m (int64[1, length] tokens, {'float[1, 1, 8] "heard.key",' * heard}
            float[1, past, 8] "past.key") => (float[1, length, {WORDS}] logits,
            float[1, total, 8] "present.key") {{
            x = Gather(words, tokens)
            "present.key" = Concat<axis = 1>("past.key", x)
            sum = ReduceSum("present.key", one)
            y = Sum(x, sum{', "heard.key"' * heard})
            z = Sin(y)
            logits = MatMul(z, head)
        }}""",
        words=words,
        head=head,
        one=np.array([1]),
    )


def test_a_chat(tmp_path):
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast

    model, user, assistant = language_model(), 1, 2
    first = list(islice(greedy(model, [[user, 7, 8, assistant]]), 6))
    end = first.pop()
    prompt = [user, 7, 8, assistant, *first, user, 9, assistant]
    second = list(takewhile(end.__ne__, islice(greedy(model, [prompt]), 500)))
    assert end not in first and second

    words = Tokenizer(models.WordLevel({f"w{at:02}": at for at in range(WORDS)}, "w00"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    template = """{% for x in messages %}
        {{ "w01" if x.role == "user" else "w02" }} {{ x.content }}
        {% endfor %} {{ "w02" if add_generation_prompt }}"""
    PreTrainedTokenizerFast(
        tokenizer_object=words, eos_token=f"w{end:02}", chat_template=template
    ).save_pretrained(tmp_path)
    onnx.save(model, file := tmp_path / "m.onnx")
    printed = run(
        sys.executable, EXAMPLES / "text" / "chat.py", file, tmp_path, input="w07 w08\nw09\n"
    )
    assert printed.splitlines() == [" ".join(f"w{at:02}" for at in x) for x in (first, second)]


def test_tokens_from_c(copy, tmp_path):
    onnx.save(model := language_model(), file := tmp_path / "m.onnx")
    flags = "CFLAGS=-std=c11 -pedantic -Wall -Wextra -Werror"
    make = needs.tool("make"), "-C", copy / "text", f"CC={needs.compiler('cc')}", flags
    run(*make, f"MODEL={file}")
    program, prompt = copy / "text" / "build" / "generate", [at % WORDS for at in range(70)]
    expected = list(islice(greedy(model, [prompt]), 20))
    assert list(map(int, run(program, "20", *map(str, prompt)).split())) == expected
    assert len(set(expected)) > 5
    for arguments, message in [(("3000", "1"), "cache is full"), (("1", "999"), "no such token")]:
        refused = subprocess.run([program, *arguments], capture_output=True, text=True)
        assert refused.returncode == 1 and message in refused.stderr


def test_speech_to_text(tmp_path):
    import transformers

    special = ["<|startoftranscript|>", "<|en|>", "<|transcribe|>", "<|notimestamps|>"]
    names = [*(f"\u0120w{at}" for at in range(WORDS - 5)), "<|endoftext|>", *special]
    tokenizer = transformers.WhisperTokenizer(dict(zip(names, range(WORDS), strict=True)), [])
    features = transformers.WhisperFeatureExtractor(feature_size=8)
    transformers.WhisperProcessor(features, tokenizer).save_pretrained(tmp_path)
    end, *prompt = range(WORDS - 5, WORDS)
    settings = transformers.GenerationConfig(
        max_length=16, eos_token_id=end, suppress_tokens=prompt, begin_suppress_tokens=[]
    )
    settings.save_pretrained(tmp_path)
    encoder = onnx_model(
        """m (float[1, 8, 3000] features) => (float[1, 1, 8] "heard.key") {
            middle = Gather<axis = 2>(features, frame)
            "heard.key" = Transpose<perm = [0, 2, 1]>(middle)
        }""",
        frame=np.array([50]),
    )
    onnx.save(encoder, tmp_path / "encoder.onnx")
    onnx.save(decoder := language_model(heard=True), tmp_path / "decoder.onnx")

    def tone(pitch, rate):
        return np.sin(2 * np.pi * pitch * np.arange(rate) / rate) / 2

    files, expected = [], []
    for pitch, rate, channels in ((400, 22050, 1), (3000, 8000, 2)):
        files.append(str(tmp_path / f"{pitch}.wav"))
        with wave.open(files[-1], "wb") as file:
            file.setparams((channels, 2, rate, 0, "NONE", ""))
            file.writeframes(np.int16(tone(pitch, rate) * 2**15).repeat(channels).tobytes())
        heard = features(tone(pitch, 16000), sampling_rate=16000).input_features[0][:, 50]
        tokens = islice(greedy(decoder, [prompt], heard[None, None], banned=prompt), 12)
        expected.append(" ".join(f"w{at}" for at in takewhile(end.__ne__, tokens)))
    script = EXAMPLES / "speech" / "transcribe.py"
    assert run(sys.executable, script, tmp_path, tmp_path, *files).splitlines() == expected
    assert all(expected) and expected[0] != expected[1]


def test_text_to_speech(tmp_path):
    """Piper itself, with its noise switched off in its settings."""
    from huggingface_hub import hf_hub_download

    needs.tool("espeak-ng")
    name = "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx"
    try:
        file, described = (
            hf_hub_download("rhasspy/piper-voices", x) for x in (name, f"{name}.json")
        )
    except OSError as failure:
        needs.missing(f"Piper could not be fetched: {failure}")
    settings = json.loads(Path(described).read_text("utf-8"))
    settings["inference"] |= {"noise_scale": 0, "noise_w": 0}
    voice, speech = tmp_path / "voice.onnx", tmp_path / "speech.wav"
    voice.symlink_to(file)
    Path(f"{voice}.json").write_text(json.dumps(settings))
    script, text = EXAMPLES / "speech" / "speak.py", "Hello. Well, how are you today?"
    run(sys.executable, script, voice, speech, text)

    symbols = {numbers[0]: symbol for symbol, numbers in settings["phoneme_id_map"].items()}
    sentences = list(runpy.run_path(str(script))["pieces"](text, settings))
    assert len(sentences) == 2
    assert re.fullmatch(r"\^_h_(._)+\._\$", "".join(map(symbols.get, sentences[0][0])))
    session, expected = onnxruntime.InferenceSession(file), []
    for numbers in sentences:
        inputs = {"input": numbers, "input_lengths": [numbers.size], "scales": [0, 1, 0]}
        expected += [*session.run(None, inputs)[0].ravel(), *[0] * 4410]
    with wave.open(str(speech)) as sound:
        assert sound.getparams()[:3] == (1, 2, 22050)
        found = np.frombuffer(sound.readframes(sound.getnframes()), "<i2") / (2**15 - 1)
    np.testing.assert_allclose(found, expected, atol=2e-4)
    assert found.max() > 0.2
