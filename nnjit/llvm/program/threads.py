"""A pool of worker threads in generated code, on POSIX threads and Linux's futex.

The caller publishes a job, deals its tasks out in one range for each thread, and joins in. A
thread that has finished its own range takes from the others, so a job never waits for a worker
that has not started. Workers spin for a moment between jobs, and then sleep. After a second of that
they end, or a program whose own threads have all ended would never exit. A later job starts more.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from nnjit.ir.graph.types import I32, U32, U64
from nnjit.ir.kernel.program import Program
from nnjit.llvm.builder import Function, Module, Operand, Pointer, Register, Variable
from nnjit.targets import CACHE_LINE

_FUTEX_CALLS = {"x86_64": 202, "aarch64": 98, "riscv64": 98, "riscv32": 422}
_ARM_FUTEX_CALL = 240
_WAIT, _WAKE = 128, 129
# Polls before a waiting thread starts to yield its core, and before a worker sleeps.
_SPINS, _POLLS = 200, 1500
# One second, whether the fields of a `timespec` have 32 bits or 64.
_LONGEST_SLEEP = (1).to_bytes(16, "little")
_SET_MASK, _SIGNAL_SET_BYTES = 2, 128


@dataclass(frozen=True)
class _Word:
    """32 bits, or 64, that threads share."""

    pointer: Pointer
    is_wide: bool = False

    def _result(self, text: str) -> Register:
        code = Function.of(self.pointer)
        return Register(code, code.effect(text, has_result=True), U64 if self.is_wide else U32)

    def _value(self, value: Operand) -> Register:
        dtype = U64 if self.is_wide else U32
        return (
            value.cast(dtype)
            if isinstance(value, Register)
            else Function.of(self.pointer).constant(value, dtype)
        )

    def get(self) -> Register:
        bits = 64 if self.is_wide else 32
        return self._result(f"load atomic i{bits}, {self.pointer} seq_cst, align {bits // 8}")

    def change(self, operation: str, value: Operand) -> Register:
        """Gives the value before."""
        return self._result(f"atomicrmw {operation} {self.pointer}, {self._value(value)} seq_cst")

    def set(self, value: Operand) -> None:
        self.change("xchg", value)


class _Pool:
    """The fields of the pool's state. Those that threads fight over have a cache line each."""

    def __init__(self, code: Function, threads: int) -> None:
        self.code, self.threads = code, threads
        symbol = code.module.zeroed("pool", CACHE_LINE * (3 + threads), CACHE_LINE)
        self.state = state = code.symbol(symbol)
        self.jobs, self.sleepers, self.stopping = (_Word(state.at(4 * at)) for at in range(3))
        self.function, self.frame = state.at(16), state.at(24)
        second, third = state.at(CACHE_LINE), state.at(2 * CACHE_LINE)
        self.unfinished, self.status = _Word(second), _Word(second.at(4))
        self.holder, self.process = _Word(third), _Word(third.at(4))
        self.workers = third.at(8)

    def _line(self, thread: Register) -> Pointer:
        return self.state.at((thread + 3) * CACHE_LINE)

    def tasks(self, thread: Register) -> _Word:
        """The next task in the low half, and the end of the range in the high one."""
        return _Word(self._line(thread), is_wide=True)

    def handle(self, thread: Register) -> Pointer:
        return self._line(thread).at(8)

    def system(self, name: str, *arguments: Register | Pointer) -> Register:
        callee = self.code.module.declare(name, "i32", [argument.type for argument in arguments])
        return self.code.call(callee, *arguments)

    def futex(self, operation: int, value: Register | int, timeout: str = "null") -> Register:
        """Gives 0 or more, or on failure -1."""
        code = self.code
        word = code.size(0).type
        number = _FUTEX_CALLS.get(code.target.architecture, _ARM_FUTEX_CALL)
        value = code.size(value) if isinstance(value, int) else value.cast(code.size_type)
        code.module.declare("syscall", word, [word, "..."])
        arguments = (
            code.size(number),
            self.jobs.pointer,
            code.size(operation),
            value,
            code.symbol(timeout),
        )
        text = f"call {word} ({word}, ...) @syscall({', '.join(map(str, arguments))})"
        return Register(code, code.effect(text, has_result=True), code.size_type).cast(I32)

    def take(self, process: Register) -> Register:
        """Whether the pool was free, and is now this caller's."""
        # The holder is a process, so that a fork's child does not wait for its parent's caller.
        return ~self.holder.change("xchg", process).equals(process)

    def announce(self) -> None:
        self.jobs.change("add", 1)
        with self.code.when(self.sleepers.get() > 0):
            self.futex(_WAKE, self.threads)

    def pause(self, polls: Variable) -> None:
        polls.value += 1
        with self.code.when(polls.value > _SPINS):
            self.system("sched_yield")
        if self.code.target.is_x86:
            self.code.intrinsic("llvm.x86.sse2.pause", "void")


def call_shared(
    code: Function,
    kernel: str,
    arguments: Sequence[Pointer],
    strides: Sequence[int],
    tasks: Register,
    is_worth: Register,
    threads: int,
) -> Register:
    """Calls the kernel for each task. An argument moves by its stride for each thread."""
    task = Function(code.module)
    frame, number, thread = (
        task.pointer_parameter(),
        *(task.parameter(task.size_type) for _ in range(2)),
    )
    own = [frame.load_pointer(at).at(thread * stride) for at, stride in enumerate(strides)]
    task.return_(task.call(kernel, *own, number))

    width = code.target.pointer_bytes
    frame = code.scratch(width * len(arguments))
    for at, argument in enumerate(arguments):
        frame.at(at, width).store(argument)
    function = code.symbol(code.module.define("task", task))
    return code.call(
        _define_share(code.module, threads), function, frame, tasks, is_worth.cast(U32)
    )


def _define_share(module: Module, threads: int) -> str:
    code = Function(module)
    function, frame = code.pointer_parameter(), code.pointer_parameter()
    tasks, is_worth = code.parameter(code.size_type), code.parameter(U32)
    pool = _Pool(code, threads)

    def alone_when(condition: Register) -> None:
        with code.when(condition):
            with code.loop(tasks) as task:
                status = code.call(function.name, frame, task, code.size(0))
                code.return_when(~status.equals(0), status)
            code.return_()

    alone_when(is_worth.equals(0))
    process = pool.system("getpid").bitcast(U32)
    alone_when(~pool.take(process))

    with code.when(~pool.process.get().equals(process) | (pool.stopping.get() > 0)):
        _end_workers(pool, process)
        _start_workers(pool, process)
    pool.function.store(function)
    pool.frame.store(frame)
    pool.unfinished.set(tasks)
    with code.loop(threads) as thread:
        first, end = (
            (at.cast(U64) * tasks.cast(U64) + threads - 1) / threads for at in (thread, thread + 1)
        )
        pool.tasks(thread).set(end << 32 | first)
    pool.announce()
    code.call(_define_work(module, threads), code.size(0))
    polls = Variable(code.size(0))
    with code.forever() as leave:
        leave.when(pool.unfinished.get().equals(0))
        pool.pause(polls)
    status = pool.status.change("xchg", 0)
    pool.holder.set(0)
    code.return_(status)
    return module.define("share", code, attributes="noinline")


def _start_workers(pool: _Pool, process: Register) -> None:
    """There are none at first, nor in a forked child. The pool makes do with those it gets."""
    code = pool.code
    pool.process.set(process)
    for word in (pool.sleepers, pool.stopping, pool.status):
        word.set(0)
    with code.loop(pool.threads) as thread:
        pool.tasks(thread).set(0)
    worker, null = code.symbol(_define_worker(code.module, pool.threads)), code.symbol("null")
    # A thread is born with its maker's mask, so no signal of the program's ever reaches a worker.
    every, own = (code.local(f"[{_SIGNAL_SET_BYTES} x i8]", 8) for _ in range(2))
    pool.system("sigfillset", every)
    pool.system("pthread_sigmask", code.constant(_SET_MASK, I32), every, own)
    started = Variable(code.size(0))
    with code.forever() as leave:
        thread = started.value + 1
        leave.when(thread.equals(pool.threads))
        failure = pool.system(
            "pthread_create", pool.handle(thread), null, worker, pool.handle(thread)
        )
        leave.when(~failure.equals(0))
        started.value = thread
    pool.workers.store(started.value)
    pool.system("pthread_sigmask", code.constant(_SET_MASK, I32), own, null)


def _end_workers(pool: _Pool, process: Register) -> None:
    code = pool.code
    with code.when(pool.process.change("xchg", 0).equals(process)):
        pool.stopping.set(1)
        pool.announce()
        callee = code.module.declare("pthread_self", code.size(0).type, [])
        own = code.call(callee, returns=code.size_type)
        with code.loop(pool.workers.load(code.size_type)) as worker:
            handle = pool.handle(worker + 1).load(code.size_type)
            # A process exits on its last thread, which may be a worker.
            with code.when(~handle.equals(own)):
                pool.system("pthread_join", handle, code.symbol("null"))


def _define_work(module: Module, threads: int) -> str:
    """Does tasks until none is left. A job cannot change while one of its tasks is held."""
    code = Function(module)
    own, pool = code.parameter(code.size_type), _Pool(code, threads)
    with code.loop(threads) as distance, code.forever() as leave:
        tasks = pool.tasks((own + distance) % threads)
        seen = tasks.get()
        leave.when(seen.cast(U32) >= (seen >> 32).cast(U32))
        seen = tasks.change("add", 1)
        leave.when(seen.cast(U32) >= (seen >> 32).cast(U32))
        function, frame = pool.function.load_pointer(), pool.frame.load_pointer()
        status = code.call(function.name, frame, seen.cast(U32).cast(code.size_type), own)
        with code.when(~status.equals(0)):
            pool.status.set(status)
        pool.unfinished.change("sub", 1)
    code.return_()
    return module.define("work", code, attributes="noinline")


def _define_worker(module: Module, threads: int) -> str:
    code = Function(module)
    handle, pool = code.pointer_parameter(), _Pool(code, threads)
    own = Variable(code.size(0))
    with code.loop(threads) as thread:
        own.value = handle.equals(pool.handle(thread)).select(thread, own.value)
    with code.forever():
        job = pool.jobs.get()
        code.return_when(pool.stopping.get() > 0, handle)
        code.call(_define_work(module, threads), own.value)
        polls = Variable(code.size(0))
        with code.forever() as leave:
            leave.when(~pool.jobs.get().equals(job))
            pool.pause(polls)
            with code.when(polls.value > _POLLS):
                pool.sleepers.change("add", 1)
                failure = pool.futex(_WAIT, job, module.constant("sleep", _LONGEST_SLEEP, 8))
                pool.sleepers.change("sub", 1)
                with code.when((failure < 0) & pool.jobs.get().equals(job)):
                    pool.stopping.set(1)
                    code.return_(handle)
    return module.define("worker", code, "ptr")


def export_stop(module: Module, program: Program) -> str:
    """Exports `stop`, which ends the workers, so that their code may be unloaded.

    It leaves them to a call that is running. To wait would hang a signal handler that exits.
    """
    code = Function(module)
    if has_workers(program):
        pool = _Pool(code, program.threads)
        process = pool.system("getpid").bitcast(U32)
        with code.when(pool.take(process)):
            _end_workers(pool, process)
            pool.holder.set(0)
    code.return_()
    return module.export("stop", code)


def has_workers(program: Program) -> bool:
    return any(call.shared for call in program.calls)
