"""What lies beyond the edges of a frame.

Pixel `i` sits at coordinate `i`, so a frame of `n` pixels covers `[-1/2, n - 1/2]`. Walls mirror
about those ends, and a period is `n` pixels long.
"""

from collections.abc import Sequence

from tsiwarp._errors import InputError

KINDS = ("open", "wall", "periodic")
Sides = tuple[str, str]
Edges = tuple[Sides, ...]
Boundary = str | Sequence[str | Sequence[str]]


def parse_boundary(boundary: Boundary, dims: int) -> Edges:
    """Spell out `boundary` as one (low, high) pair for each spatial axis."""
    entries = [boundary] * dims if isinstance(boundary, str) else boundary
    if not isinstance(entries, Sequence) or len(entries) != dims:
        raise InputError(
            f"boundary={boundary!r} does not fit frames with {dims} spatial axes. Give one word, "
            "or one entry for each axis, where an entry may be a (low, high) pair."
        )
    edges = []
    for entry in entries:
        sides = (entry, entry) if isinstance(entry, str) else entry
        if not isinstance(sides, Sequence) or len(sides) != 2 or any(s not in KINDS for s in sides):
            raise InputError(f"Unknown boundary {entry!r}. Use open, wall, periodic or a pair of them.")
        if "periodic" in sides and sides[0] != sides[1]:
            raise InputError(f"The boundary {entry!r} is periodic on one side only. Make it both.")
        edges.append((sides[0], sides[1]))
    return tuple(edges)
