"""What the assembler's log says that each of the device's kernels uses."""

import re
from typing import NamedTuple


class Resources(NamedTuple):
    """For one thread, with the functions that the kernel calls. All but ``registers`` are bytes."""

    registers: int
    stack: int
    spilled: int


def resources(log: str) -> dict[str, Resources]:
    found = {}
    for section in log.split("Compiling entry function '")[1:]:
        registers, stack, spilled = (
            [int(number) for number in re.findall(pattern, section)]
            for pattern in (
                r"Used (\d+) registers",
                r"(\d+) bytes stack frame",
                r"(\d+) bytes spill stores",
            )
        )
        found[section.partition("'")[0]] = Resources(registers[0], max(stack), max(spilled))
    return found
