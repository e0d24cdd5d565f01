"""Writes LLVM's text: modules, functions, and values with Python's operators."""

from nnjit.llvm.builder.function import Function, Variable
from nnjit.llvm.builder.module import Module, bytes_constant
from nnjit.llvm.builder.pointer import Argument, Pointer
from nnjit.llvm.builder.register import Operand, Register, concatenate, constant, join, type_name
