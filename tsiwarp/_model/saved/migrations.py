"""Bring the header and the tensors' names of an older format version up to the current one."""

from typing import Any

RENAMED_IN_2 = {
    "window.heed": "window.neighbour_weight",
    "window.distrust": "window.plain_weight",
    "window.smooth": "window.polynomial_weight",
    "window.noise": "window.noise_weight",
}


def _from_1(header: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had one field, every tuning constant, and the clock and the suffix in its layout."""
    layout, old = header["layout"], header["method"]
    if old["name"] == "local":
        method = {
            "preset": "fast" if old["skip_levels"] else "default",
            "bend_damping": old["doubt"],
            "noise_damping": old["denoise"],
            "noise_width": old["denoise_blur"],
        }
    else:
        method = {"degree": old["degree"], "snapshots": old["named"], "optimiser": old["optimiser"]}
    return header | {
        "version": 2,
        "method": {"name": old["name"], **method},
        "layout": layout | {"rgb": layout["suffix"] != ".npy"},
        "codes": {"nodata": layout["nodata"]},
        "calendar": "standard" if layout["clock"] else None,
        "suffix": layout["suffix"],
    }


def migrate(header: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """The current header, and the current names of the tensors that had others."""
    return (_from_1(header), RENAMED_IN_2) if header["version"] == 1 else (header, {})
