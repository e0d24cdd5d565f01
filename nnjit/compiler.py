"""The pipeline: parse, simplify, schedule, generate, and then write files or load the code."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from nnjit.emit import checks
from nnjit.emit.clashes import clash_warnings
from nnjit.emit.header import header_text, symbol_prefix
from nnjit.emit.link import require_linker
from nnjit.emit.paths import Built, Paths, temporary_executable
from nnjit.emit.stage import staged
from nnjit.ir.graph.fingerprint import fingerprint
from nnjit.ir.graph.model import Model
from nnjit.ir.graph.sizing import check_bounds
from nnjit.ir.kernel.printer import program_text
from nnjit.ir.kernel.program import Program
from nnjit.ir.passes import passes_text, simplify
from nnjit.ir.passes.tied import has_half_table, tie_embeddings
from nnjit.ir.quantise.narrow import narrowed
from nnjit.ir.quantise.qdq import use_integers
from nnjit.ir.quantise.stored import Wishes, keep_narrow
from nnjit.ir.schedule import Goals, schedule
from nnjit.llvm import entry, machine
from nnjit.llvm.entry.meter import Measure
from nnjit.options import Options
from nnjit.parse import Source
from nnjit.parse.options import parse_options
from nnjit.runtime.emulator import Emulated, require_emulator
from nnjit.runtime.jit import Loaded
from nnjit.targets import Target, choose_target, is_foreign
from nnjit.weights import packed, storage
from nnjit.weights.samples import calibrated
from nnjit.weights.splats import fold_splats


def build_model(
    source: Source, options: Options, *, needs_weights: bool = True, for_sizes: bool = False
) -> Model:
    """With `for_sizes`, an int8 model needs no samples, and what it computes means nothing."""
    is_placeholder = options.weights_mode == "placeholder"
    has_values = needs_weights and not is_placeholder

    def built(corrects: bool) -> Model:
        model = source.build(replace(parse_options(options, has_values), corrects=corrects))
        graph = use_integers(model.graph, model.payload)
        model = replace(model, name=symbol_prefix(options.name, model.name), graph=graph)
        model = calibrated(model, options.calibration, for_sizes=for_sizes or is_placeholder)
        return narrowed(model, options, reports=has_values and corrects)

    model = built(corrects=True)
    # No release had both the earlier graph and sizes that vary.
    if model.is_corrected and options.weights_mode == "archive" and not model.graph.symbols:
        earlier = built(corrects=False)
        return replace(model, digest=fingerprint(earlier.graph, earlier.payload))
    return model


def target_for(model: Model, options: Options, *, in_process: bool = False) -> Target:
    # A given archive was packed for the target that `compile` chose.
    is_free = in_process and options.archive is None
    flags = options.target, options.target_triple, options.cpu, options.features
    return choose_target(
        machine.host(), *flags, preferred=None if is_free else model.settings.target
    )


def needs_emulator(model: Model, options: Options) -> bool:
    return is_foreign(target_for(model, options, in_process=True), machine.host())


def lower(
    model: Model, target: Target, options: Options, *, shares_weights: bool = False
) -> Program:
    check_bounds(model.graph)
    graph, has_values = model.graph, options.holds_weights
    if options.weights_type != "float32":
        is_cheap = target.converts_float16 or options.optimize == "size"
        halves = ("bfloat16", *["float16"] * is_cheap)
        graph = keep_narrow(graph, model.payload, Wishes(halves=halves, heeds_source=has_values))
    if shares_weights or graph.symbols or has_half_table(graph):
        graph = tie_embeddings(graph, model.payload, by_value=has_values)
    graph = simplify(graph, model.payload)
    goals = Goals(
        target,
        options.threads,
        options.optimize == "size",
        options.strict_math,
        shares_weights,
        keeps_narrow=options.weights_type is not None,
        keeps_layouts=options.weights_mode == "archive",
    )
    program = schedule(replace(model, graph=graph), goals)
    if options.weights_mode == "archive":
        return replace(program, fingerprint=model.digest or fingerprint(model.graph, model.payload))
    return program


def _lower_to_run(model: Model, target: Target, options: Options, shares: bool = False) -> Program:
    """A given archive may hold in float32 the weights that the model's file has narrow."""
    program = lower(model, target, options, shares_weights=shares)
    if options.archive is None or options.weights_type or packed.holds(options.archive, program):
        return program
    wide = lower(model, target, replace(options, weights_type="float32"), shares_weights=shares)
    return wide if packed.holds(options.archive, wide) else program


def load(model: Model, options: Options, residents: storage.Residents | None = None) -> Loaded:
    """Compiles the model into this process. It shares its weights with any `residents`."""
    target, mode = target_for(model, options, in_process=True), options.weights_mode
    checks.check_host(target, machine.host())
    checks.check_threads(target, options.threads)
    program = _lower_to_run(model, target, options, residents is not None)
    program = fold_splats(program, mode)
    placement, blob = storage.place_in_memory(program, mode, options.inline_limit, residents)
    checks.check_memory_limit(model, program, placement.bytes)
    if mode == "archive":
        blob = packed.mapped_blob(program, placement, options.archive)
    return Loaded(program, placement, blob)


@contextmanager
def emulate(model: Model, options: Options, measure: Measure | None = None) -> Iterator[Emulated]:
    """Compiles the model into an executable for another machine, for as long as it is in use."""
    target = target_for(model, options)
    require_emulator(target)
    require_linker(target)
    checks.check_threads(target, options.threads)
    program = _lower_to_run(model, target, options)
    with temporary_executable(options) as paths:
        _write(model, program, options, paths, measure)
        yield Emulated(program, paths.artifact)


def write(model: Model, options: Options, paths: Paths) -> Built:
    """Compiles the model into files."""
    target = target_for(model, options)
    checks.check_kind(paths.kind, model, target)
    checks.check_threads(target, options.threads)
    return _write(model, lower(model, target, options), options, paths)


def _write(
    model: Model, program: Program, options: Options, paths: Paths, measure: Measure | None = None
) -> Built:
    mode, kind = options.weights_mode, paths.kind.name
    checks.check_reach(program, paths.kind, mode)
    warnings = model.warnings + checks.target_warnings(program.target)
    warnings += clash_warnings(program.name, paths.header)
    with staged(paths, program.align) as stage:
        if paths.header:
            stage.write_text(paths.header, header_text(model, program, mode))
        if kind == "schedule":
            stage.write_text(paths.artifact, program_text(program))
        if kind == "graph":
            stage.write_text(paths.artifact, passes_text(model.graph, model.payload, model.states))
        if not paths.kind.has_code:
            checks.check_memory_limit(model, program, program.weight_bytes)
            return paths.built(program, 0, program.weight_bytes, warnings)

        program = fold_splats(program, mode)
        placement = storage.place(program, mode, options.inline_limit, stage.blob.write)
        checks.check_memory_limit(model, program, placement.bytes)
        table, code_bytes = None, 0
        if mode == "archive":
            archive = paths.archive or Path(options.archive or "")
            table = packed.write_packed(program, placement, archive, stage.drafts.get(archive))
        uses = {"is_zeros": mode == "placeholder", "is_executable": kind == "exe"}
        module = entry.generate(program, placement, table, measure=measure, **uses)
        if paths.kind.is_text:
            as_text = machine.optimised_text if kind == "llvm" else machine.assembly
            stage.write_text(paths.artifact, as_text(module))
        else:
            code = machine.object_code(module)
            code_bytes = stage.write_code(program, placement, code, module.exports)
    warnings += checks.size_warnings(program, placement, paths.kind, mode)
    return paths.built(program, code_bytes, placement.bytes, warnings)
