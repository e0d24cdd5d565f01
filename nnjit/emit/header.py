"""The C header of a model."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import chain, count

from nnjit.emit.clashes import SYSTEM_MACROS
from nnjit.errors import Code, error
from nnjit.ir.graph.model import Model, Tensor
from nnjit.ir.kernel.linkage import ARCHIVE_ALIGN, FAILURES
from nnjit.ir.kernel.program import Program
from nnjit.ir.sizes import most

_WIDTH = 96
_C_TYPES = {"float32": "float", "float64": "double", "bool": "uint8_t, 0 or 1"}


def symbol_prefix(chosen: str | None, model_name: str) -> str:
    """The name that the user chose, or else the model's own made into a C identifier."""
    name = _in_c_letters(model_name if chosen is None else chosen) or "model"
    # LLVM keeps the prefix `llvm` for itself.
    name = f"model_{name}" if name[0].isdigit() or name == "llvm" else name
    if chosen not in (None, name):
        message = f"`{chosen}` cannot start the names of C functions"
        raise error(Code.OPTION, message, hint=f"try `--name {name}`")
    return name


def _in_c_letters(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name)
    unaccented = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub("[^A-Za-z0-9_]", "_", unaccented)


def header_text(model: Model, program: Program, weights_mode: str) -> str:
    name, macro, target = program.name, program.name.upper(), program.target
    about = f"The model `{name}`, compiled by nnjit for {target.description}."
    if weights_mode == "placeholder":
        about += " Its weights are a placeholder, all zeros: its results mean nothing."
    state = {"STATE_BYTES": max(program.state.bytes, 1), "STATE_ALIGN": program.state_align}
    sections = [
        _comment(about),
        f"#ifndef {macro}_NNJIT_H\n#define {macro}_NNJIT_H",
        "#include <stddef.h>" + ("" if program.is_plain else "\n#include <stdint.h>"),
        *_sizes(f"{macro}_SIZE", program),
        *_side(f"{macro}_INPUT", model.inputs),
        *_side(f"{macro}_OUTPUT", model.outputs),
        _defines(
            macro,
            # C has no array of no bytes.
            {"WORKSPACE_BYTES": max(program.plan.bytes, 1), "WORKSPACE_ALIGN": program.align}
            | ({} if program.is_plain else state)
            | ({"ARCHIVE_ALIGN": ARCHIVE_ALIGN} if weights_mode == "archive" else {}),
        ),
        _statuses(macro),
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        *_functions(program, weights_mode),
        "#ifdef __cplusplus\n}\n#endif",
        "#endif",
    ]
    return "\n\n".join(sections) + "\n"


def _comment(text: str) -> str:
    """Names come from the model's file, so nothing that C gives a meaning to is left in them."""
    safe = re.sub(r"[^ -~]|[\\?]|(?<=/)\*|\*(?=/)", lambda match: f"<U+{ord(match[0]):04X}>", text)
    return "/* " + "\n   ".join(textwrap.wrap(safe, _WIDTH - 6)) + " */"


def _defines(prefix: str, values: dict[str, object]) -> str:
    return "\n".join(f"#define {prefix}_{key} {value}" for key, value in values.items())


def _sizes(prefix: str, program: Program) -> Iterator[str]:
    if not program.symbols:
        yield from () if program.is_plain else [_defines(prefix, {"COUNT": 0})]
        return
    about = (
        f"Sizes vary. {program.name}_call takes a list of them, and each macro below is a position"
        " in it. The SIZE and BYTES of a tensor are the most that it can take, and only an axis"
        " that does not vary has a DIM."
    )
    if conditions := dict.fromkeys(str(x) for call in program.checks for x in call.conditions):
        about += f" Beside their bounds, the sizes must meet: {'; '.join(conditions)}."
    yield _comment(about) + "\n" + _defines(prefix, {"COUNT": len(program.symbols)})
    names = _size_names([symbol.name for symbol in program.symbols])
    for position, (symbol, name) in enumerate(zip(program.symbols, names, strict=True)):
        setter = "The caller sets it"
        if symbol.is_found:
            setter = "The model finds it, and the call sets it"
        elif symbol in program.state.lengths:
            setter = "The call sets it to the length that the state held before that call"
        values: dict[str, object] = {name: position}
        values |= {f"{name}_MIN": symbol.least, f"{name}_MAX": symbol.most}
        yield _comment(f"`{symbol.name[:200]}`. {setter}.") + "\n" + _defines(prefix, values)


def _size_names(names: Sequence[str]) -> list[str]:
    """In capitals. One that would share a macro with an earlier one gains _2, or _3 and so on."""
    taken, chosen = {"COUNT"}, dict[str, str]()
    # Every name has its own turn before any is numbered.
    for suffix in chain([""], (f"_{number}" for number in count(2))):
        for name in (name for name in names if name not in chosen):
            stem = _in_c_letters(name).upper() + suffix
            if taken.isdisjoint(macros := {stem, f"{stem}_MIN", f"{stem}_MAX"}):
                chosen[name], taken = stem, taken | macros
        if len(chosen) == len(names):
            break
    return [chosen[name] for name in names]


def _side(prefix: str, tensors: Sequence[Tensor]) -> Iterator[str]:
    total = sum(tensor.type.bytes for tensor in tensors)
    yield _defines(prefix, {"COUNT": len(tensors), "BYTES": total})
    for position, tensor in enumerate(tensors):
        type, dtype = tensor.type, tensor.dtype
        values: dict[str, object] = {"RANK": type.rank}
        values |= {
            f"DIM_{axis}": size for axis, size in enumerate(type.shape) if isinstance(size, int)
        }
        values |= {"SIZE": most(type.size), "BYTES": type.bytes}
        element = f"{dtype.name}_t" if dtype.kind in "iu" else _C_TYPES.get(dtype.name, dtype.name)
        about = f"`{tensor.name[:200]}`: {list(type.shape)} of {element}, row-major."
        if quantisation := tensor.quantisation:
            about += " The real value is SCALE times (the stored one - ZERO_POINT)."
            values["SCALE"] = f"{quantisation.scale:.9e}f"
            values["ZERO_POINT"] = f"({quantisation.zero_point})"
        yield _comment(about) + "\n" + _defines(f"{prefix}_{position}", values)


def _statuses(macro: str) -> str:
    about, success = "What the functions return.", f"#define {macro}_OK 0"
    if owner := SYSTEM_MACROS.get(f"{macro}_OK"):
        about += (
            f" Success is 0. With <{owner}>, which must come first, {macro}_OK is that header's."
        )
        success = f"#ifndef {macro}_OK\n{success}\n#endif"
    lines = [_comment(about), success]
    for status, failure in FAILURES.items():
        lines.append(f"#define {macro}_ERROR_{status.name} {status.value} /* {failure.meaning} */")
    return "\n".join(lines)


def _inference(program: Program) -> dict[str, str]:
    macro = program.name.upper()
    running = (
        f"Runs the model, from any number of threads. Each call needs its own workspace of"
        f" {macro}_WORKSPACE_BYTES, aligned to {macro}_WORKSPACE_ALIGN, which may hold anything."
    )
    tensors = "const void *const *inputs, void *const *outputs, void *workspace"
    if program.is_plain:
        return _static_inference(program) | {f"run({tensors})": running}
    state = "The model has no state: pass null."
    reset = "Does nothing, since the model has no state."
    if program.state:
        state = (
            "It goes on from `state` and updates it, so a state takes one call at a time. A call"
            " that fails leaves it as it was."
        )
        reset = (
            f"Starts a stream in {macro}_STATE_BYTES, aligned to {macro}_STATE_ALIGN. They hold no"
            " pointers, so memcpy saves or forks the stream."
        )
    sizes = f"Tensors are dense at their true sizes, and `sizes` has {macro}_SIZE_COUNT entries."
    if not program.symbols:
        sizes = "No size varies: `sizes` may be null."
        reset += f" Null stands for the state of {program.name}_infer."
    return _static_inference(program) | {
        f"call({tensors}, void *state, int32_t *sizes)": f"{running} {sizes} {state}",
        "reset(void *state)": reset,
        "output_shape(int output, const int32_t *sizes, int32_t *shape)": (
            "Writes the RANK sizes of an output. If the call sets one, ask after the call."
        ),
    }


def _static_inference(program: Program) -> dict[str, str]:
    if program.symbols:
        return {}
    state = " It goes on from a static state, which starts fresh." * bool(program.state)
    return {
        "infer(const void *input, void *output)": (
            "Runs the model in a static workspace, so one call at a time. Several tensors go back"
            f" to back, in order.{state}"
        ),
        "input_size(void)": "The elements of all inputs, batch included.",
        "output_size(void)": "The elements of all outputs, batch included.",
    }


def _functions(program: Program, weights_mode: str) -> Iterator[str]:
    name, macro, functions = program.name, program.name.upper(), _inference(program)
    if program.threads > 1:
        functions["stop(void)"] = "Ends the worker threads. The next inference starts them again."
    if weights_mode == "archive":
        functions["bind_weights(const void *archive, size_t bytes)"] = (
            f"Checks a whole .hnw or .irpa file, aligned to {macro}_ARCHIVE_ALIGN, and uses it in"
            " place from then on. Inference fails unless the latest call succeeded."
        )
        functions["bind_trusted_weights(const void *archive, size_t bytes)"] = (
            "The same, without reading the tensors to check their checksums."
        )
    for signature, about in functions.items():
        yield f"{_comment(about)}\nint {name}_{signature};"
