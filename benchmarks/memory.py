"""Peak resident memory of whole commands. Linux only."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from exact import front
from tables import show


def peak_of(*arguments: object) -> float:
    """Gigabytes, of Python. A child starts with its parent's peak, so this process never holds much."""
    command = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(command.pid, 0)
    if status:
        raise SystemExit(f"{command.args} failed.")
    return usage.ru_maxrss * 1024 / 1e9


def peak(*arguments: object) -> float:
    return peak_of("-m", "tsiwarp", *arguments, "--quiet")


def frames(folder: Path, count: int, shape: tuple[int, ...], channels: int = 1) -> Path:
    folder.mkdir()
    for i in range(count):
        line = front(shape[-1:], shape[-1] / 4 + i * shape[-1] / 2 / max(count, 30)).astype(np.float32)
        np.save(folder / f"{i}.npy", np.broadcast_to(line[:, None], (*shape, channels)))
    return folder


def main() -> None:
    with TemporaryDirectory() as name:
        root, rows = Path(name), []
        short, long = (frames(root / str(count), count, (160, 640)) for count in (30, 300))
        peak("reconstruct", short, "--t", 1.5, "-o", root / "warm.npy", "--channel-axis", -1)
        for command, *more in (
            ["upsample", "--factor", 2, "-o", root / "up.npy"],
            ["fit", "-o", root / "m.safetensors"],
        ):
            few, many = (peak(command, folder, *more, "--channel-axis", -1) for folder in (short, long))
            rows.append([f"`{command}`, 300 frames of 640x160", many, many / few])
        for label, shape, channels in [("4K colour", (2160, 3840), 3), ("256³", (256, 256, 256), 1)]:
            folder = frames(root / label, 5, shape, channels)
            rows.append(
                [
                    f"`reconstruct`, {label}",
                    peak("reconstruct", folder, "--t", 1.5, "-o", root / "out.npy", "--channel-axis", -1),
                    None,
                ]
            )
    show("Peak memory", ["job", "GB", "over that at 30 frames"], rows)


if __name__ == "__main__":
    main()
