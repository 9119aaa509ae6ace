"""Bring the header and the tensors' names of an older format version up to the current one."""

import re
from typing import Any

# Versions 1 and 2 held the weights of a blend, patch by patch. The chooser needs only the trajectories.
OLD_WEIGHTS = re.compile(
    r"(field\d+\.)?window\.(later\.)?"
    r"(heed|distrust|smooth|noise|error_factors|(neighbour|plain|cubic|noise|polynomial)_weight)(\.shapes)?"
)


def _from_1(header: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had one field, every tuning constant, and the clock and the suffix in its layout."""
    layout, old = header["layout"], header["method"]
    if old["name"] == "local":
        method = {"preset": "fast" if old["skip_levels"] else "default", "bend_damping": old["doubt"]}
    else:
        method = {"degree": old["degree"], "snapshots": old["named"], "optimiser": old["optimiser"]}
    return header | {
        "method": {"name": old["name"], **method},
        "layout": layout | {"rgb": layout["suffix"] != ".npy"},
        "codes": {"nodata": layout["nodata"]},
        "calendar": "standard" if layout["clock"] else None,
        "suffix": layout["suffix"],
    }


def _from_2(field: dict[str, Any]) -> dict[str, Any]:
    """One word said both what a field holds and whether it moves."""
    rule = ["amount", "label", "linear", "nearest"].index(field.get("rule", "amount"))
    return field | {"kind": "labels" if rule % 2 else "continuous", "moves": rule < 2}


def migrate(header: dict[str, Any], names: list[str]) -> tuple[dict[str, Any], list[str]]:
    """The current header, and the names of the tensors that are still used."""
    if header["version"] >= 3:
        return header, names
    if "scales" not in names:  # charts have tensors of some of those names, and keep them
        names = [name for name in names if not OLD_WEIGHTS.fullmatch(name)]
    header = _from_2(_from_1(header) if header["version"] == 1 else header)
    return header | {"more_fields": list(map(_from_2, header.get("more_fields", [])))}, names
