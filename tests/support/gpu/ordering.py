"""Checks on the PTX that blocks and lanes see each other's writes in order, which the emulator cannot show."""

import re


def _kernels(ptx):
    """Return the PTX of each kernel, by name."""
    return {text.partition("(")[0]: text for text in ptx.split(".entry ")[1:]}


def _body(source, name):
    """Return the CUDA source of one kernel."""
    return re.search(rf"KERNEL {name}\(.*?^}}", source, re.DOTALL | re.MULTILINE)[0]


# The instructions that order memory: a fence, an atomic increment, a volatile store or load, and a warp barrier.
_EVENTS = {
    "F": r"membar\.gl|fence\.(?:sc|acq_rel)\.gpu",
    "A": r"atom\.(?:\w+\.)*inc\.u32",
    "S": r"st\.volatile\.global",
    "L": r"ld\.volatile\.global",
    "W": r"bar\.warp\.sync",
}


def _events(text):
    """Return the letters of the `_EVENTS` in a kernel's PTX, in order."""
    return "".join(
        match.lastgroup for match in re.finditer("|".join(f"(?P<{k}>{v})" for k, v in _EVENTS.items()), text)
    )


def ordering_faults(source, ptx, ticketed):
    """Yield what is missing from each kernel. `ticketed` names those whose blocks combine their sums."""
    for name, text in _kernels(ptx).items():
        events = _events(text)
        if name in ticketed:
            # A block publishes its sums, takes a ticket, and if it is the last reads those of all the others.
            if "A" not in events:
                yield f"{name} takes no atomic ticket"
            if events.count("FAF") != events.count("A"):
                yield f"{name} has a ticket without a fence on each side"
            if "S" not in events or "L" not in events:
                yield f"{name} may cache its partial sums"
        # A team that overwrites its segment in shared memory must first have read it.
        if re.search(r"for_each_segment.*staged\[begin\] =", _body(source, name), re.DOTALL) and "W" not in events:
            yield f"{name} overwrites shared memory without a warp barrier"
