#!/usr/bin/env python3
"""An x64 unwinder that speaks the `exec:` protocol of docs/protocol.md.

    harness sweep --arch x64 --unwinder 'exec:python3 harness/examples/exec/unwind_x64.py'

It unwinds version 1 records, and says that it does not support the rest. `serve`, `Image` and
`Memory` are all of the protocol; put your own unwinder in the place of `Frame`.
"""

from __future__ import annotations

import bisect
import json
import struct
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

Json = dict[str, Any]
Registers = dict[str, int]

GENERAL = ["rax", "rcx", "rdx", "rbx", "sp", "rbp", "rsi", "rdi"] + [f"r{n}" for n in range(8, 16)]
JUNK = 0xBAD0_BAD0_BAD0_BAD0
MASK = 2**64 - 1
CHAINED = 4


class Unsupported(Exception):
    """A feature that this unwinder knows it lacks."""


class Entry(NamedTuple):
    begin: int
    end: int
    record: int


class Image:
    def __init__(self, image: Json) -> None:
        self.base = int(image["base"], 16)
        self.data = bytearray(image["size"])
        for segment in image["segments"]:
            run = bytes.fromhex(segment["bytes"]) * segment.get("repeat", 1)
            self.data[segment["rva"] : segment["rva"] + len(run)] = run
        start, size = image["table"]["rva"], image["table"]["size"]
        table = struct.iter_unpack("<III", self.data[start : start + size])
        self.entries = [Entry(*words) for words in table]

    def number(self, rva: int, size: int, signed: bool = False) -> int:
        return int.from_bytes(self.data[rva : rva + size], "little", signed=signed)

    def lookup(self, rva: int) -> Entry | None:
        index = bisect.bisect_left(self.entries, (rva + 1,)) - 1
        if index < 0 or rva >= self.entries[index].end:
            return None
        if self.entries[index].record & 1:
            raise Unsupported("indirect entries")
        return self.entries[index]

    def chain(self, entry: Entry) -> Iterator[Entry]:
        """The entry and its parents."""
        yield entry
        while self.data[entry.record] >> 3 & CHAINED:
            slots = (self.data[entry.record + 2] + 1) & ~1
            entry = Entry(*struct.unpack_from("<III", self.data, entry.record + 4 + 2 * slots))
            yield entry


@dataclass
class Memory:
    images: list[Image]
    stack: dict[int, int]

    def word(self, address: int) -> int:
        return self.stack.get(address, JUNK)


class Frame:
    """One unwind step, which changes `registers` into the caller's."""

    def __init__(self, memory: Memory, registers: Registers) -> None:
        self.memory, self.registers = memory, registers

    def unwind(self) -> None:
        for image in self.memory.images:
            rva = self.registers["pc"] - image.base
            if 0 <= rva < len(image.data) and (entry := image.lookup(rva)):
                if image.data[entry.record] & 7 != 1:
                    raise Unsupported("records of a version other than 1")
                if not self.finish_epilog(image, entry, rva):
                    return self.undo_prolog(image, entry, rva)
        return self.pop("pc")

    def pop(self, name: str) -> None:
        self.registers[name] = self.memory.word(self.registers["sp"])
        self.registers["sp"] += 8

    def finish_epilog(self, image: Image, entry: Entry, rva: int) -> bool:
        code, sp, pops = image.data, self.registers["sp"], []
        frame = code[entry.record + 3] & 15
        rex, opcode, modrm = code[rva : rva + 3]
        form = modrm ^ frame & 7
        if (rex, modrm) == (0x48, 0xC4) and opcode in (0x83, 0x81):
            size = 1 if opcode == 0x83 else 4
            sp, rva = sp + image.number(rva + 3, size, signed=True), rva + 3 + size
        elif frame and (rex, opcode) == (0x48 | frame >> 3, 0x8D) and form in (0x60, 0xA0):
            size = 1 if form == 0x60 else 4
            sp = self.registers[GENERAL[frame]] + image.number(rva + 3, size, signed=True)
            rva += 3 + size
        while True:
            has_rex = code[rva] >> 4 == 4
            if code[rva + has_rex] & 0xF8 != 0x58:
                break
            pops.append(GENERAL[code[rva + has_rex] & 7 | (code[rva] & has_rex) << 3])
            rva += 1 + has_rex
        if not ends_epilog(image, entry, rva + (code[rva] == 0xF2)):
            return False
        self.registers["sp"] = sp
        for name in pops:
            self.pop(name)
        return True

    def undo_prolog(self, image: Image, entry: Entry, rva: int) -> None:
        registers, word = self.registers, self.memory.word
        codes = [
            code
            for link in image.chain(entry)
            for code in read_codes(image, link.record)
            if link != entry or code.offset <= rva - entry.begin
        ]
        frame, base = image.data[entry.record + 3], registers["sp"]
        if any(code.opcode == 3 for code in codes):
            base = registers[GENERAL[frame & 15]] - (frame & 0xF0)
        for _, opcode, info, operand in codes:
            if opcode == 0:
                self.pop(GENERAL[info])
            elif opcode in (1, 2):
                registers["sp"] += operand
            elif opcode == 3:
                registers["sp"] = base
            elif opcode in (4, 5):
                registers[GENERAL[info]] = word(base + operand)
            elif opcode in (8, 9):
                registers[f"xmm{info}"] = word(base + operand + 8) << 64 | word(base + operand)
            elif opcode == 10:
                machine_frame = registers["sp"] + 8 * info
                registers["pc"], registers["sp"] = word(machine_frame), word(machine_frame + 24)
                return
        self.pop("pc")


class Code(NamedTuple):
    offset: int
    opcode: int
    info: int
    operand: int


def read_codes(image: Image, record: int) -> Iterator[Code]:
    at, end = record + 4, record + 4 + 2 * image.data[record + 2]
    while at < end:
        opcode, info = image.data[at + 1] & 15, image.data[at + 1] >> 4
        if opcode in (6, 7) or opcode > 10:
            raise Unsupported("obsolete and undefined opcodes")
        is_far = opcode in (5, 9) or (opcode == 1 and info > 0)
        size, scale = (4, 1) if is_far else {1: (2, 8), 4: (2, 8), 8: (2, 16)}.get(opcode, (0, 0))
        operand = 8 * info + 8 if opcode == 2 else scale * image.number(at + 2, size)
        yield Code(image.data[at], opcode, info, operand)
        at += 2 + size


def ends_epilog(image: Image, entry: Entry, rva: int) -> bool:
    first, second, third = image.data[rva : rva + 3]
    if first in (0xEB, 0xE9):
        size = 1 if first == 0xEB else 4
        target = rva + 1 + size + image.number(rva + 1, size, signed=True)
        start, other = list(image.chain(entry))[-1].begin, image.lookup(target)
        return target == start or not other or list(image.chain(other))[-1].begin != start
    is_rex_jump = (first & 0xF8, second, third & 0x38) == (0x48, 0xFF, 0x20)
    return first in (0xC3, 0xC2) or (first, second) in ((0xF3, 0xC3), (0xFF, 0x25)) or is_rex_jump


def walk(memory: Memory, start: Registers, frames: int) -> Iterator[Json]:
    registers = dict(start)
    for _ in range(frames):
        before = dict(registers)
        try:
            Frame(memory, registers).unwind()
        except Unsupported as feature:
            yield {"unsupported": str(feature)}
            return
        registers["sp"] &= MASK
        changed = (name for name, value in registers.items() if before.get(name) != value)
        yield {"registers": {name: f"{registers[name]:x}" for name in changed}}


def serve() -> None:
    print(json.dumps({"protocol": 1, "restores": {"x64": "all"}}), flush=True)
    images: list[Image] = []
    for line in sys.stdin:
        question = json.loads(line)
        if "images" in question:
            images = [Image(image) for image in question["images"]]
        memory, registers, walks = Memory(images, {}), dict.fromkeys([*GENERAL, "pc"], 0), []
        for boundary in question["boundaries"]:
            for name, value in boundary["registers"].items():
                registers[name] = int(value, 16)
            for address, value in boundary.get("stack", {}).items():
                memory.stack[int(address, 16)] = JUNK if value is None else int(value, 16)
            walks.append(list(walk(memory, registers, boundary["frames"])))
        print(json.dumps({"walks": walks}), flush=True)


if __name__ == "__main__":
    serve()
