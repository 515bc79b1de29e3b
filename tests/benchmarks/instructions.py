"""Counting the machine instructions that a call executes, on Linux and x86-64.

Virtual machines seldom offer the processor's own counters. So a child process makes the call under
`ptrace`, and stops at every branch.
"""

import collections
import ctypes
import functools
import os
import re
import signal
import warnings

import capstone

_TRACE_ME, _READ_REGISTER, _WRITE, _WRITE_REGISTER, _CONTINUE, _STEP = 0, 3, 4, 6, 7, 9
_INSTRUCTION_POINTER, _BREAKPOINT = 128, 0xCC
_ARITHMETIC = re.compile(r"v?(add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([sp])d")
_BRANCH = re.compile(r"(\w+ )?(j\w+|call|ret|syscall)")
_DECODER = capstone.Cs(capstone.CS_ARCH_X86, capstone.CS_MODE_64)
_ptrace = ctypes.CFUNCTYPE(ctypes.c_long, *[ctypes.c_ulong] * 4)(("ptrace", ctypes.CDLL(None)))


@functools.cache
def _block(address):
    """The address of the next branch, and the instructions up to it. The child has our code."""
    instructions = []
    while True:
        _, size, name, operands = next(_DECODER.disasm_lite(ctypes.string_at(address, 15), 0, 1))
        instructions.append((name, operands))
        if _BRANCH.fullmatch(name):
            return address, instructions
        address += size


def _has_stopped(child):
    return os.WIFSTOPPED(os.waitpid(child, 0)[1])


def _visits(function):
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()  # The child needs none of the other threads.
    if child == 0:
        try:
            if _ptrace(_TRACE_ME, 0, 0, 0) == 0:
                os.kill(os.getpid(), signal.SIGSTOP)
                function()
        finally:
            os._exit(0)
    visits = collections.Counter()
    while _has_stopped(child):
        start = _ptrace(_READ_REGISTER, child, _INSTRUCTION_POINTER, 0)
        visits[start] += 1
        if (branch := _block(start)[0]) != start:
            word = ctypes.c_ulong.from_address(branch).value
            _ptrace(_WRITE, child, branch, word & ~0xFF | _BREAKPOINT)
            _ptrace(_CONTINUE, child, 0, 0)
            _has_stopped(child)
            _ptrace(_WRITE, child, branch, word)
            _ptrace(_WRITE_REGISTER, child, _INSTRUCTION_POINTER, branch)
        _ptrace(_STEP, child, 0, 0)
    if not visits:
        raise RuntimeError("This system does not let a process trace its child.")
    return visits


def count(function):
    """All instructions, and the floating-point operations by the width of their instruction.
    A multiply-add counts twice. The function must have been called before."""
    total, by_width = 0, collections.Counter()
    for start, visits in _visits(function).items():
        for name, operands in _block(start)[1]:
            total += visits
            if found := _ARITHMETIC.fullmatch(name):
                width = 1 if found[2] == "s" else {"x": 2, "y": 4, "z": 8}[operands[0]]
                by_width[width] += visits * width * (2 if found[1].startswith("f") else 1)
    return total, by_width
