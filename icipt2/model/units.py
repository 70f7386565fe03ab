"""Quantities as people type and read them."""

import re

HARTREE_IN_EV = 27.211386245981
HARTREE_IN_WAVENUMBERS = 219474.63136314
SIGMAS = 1.96  # standard errors in an uncertainty, which is half a 95% interval

SPIN_NAMES = ["singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet", "nonet", "decet"]


def parse_size(text: str) -> int:
    """Return the bytes in a size such as 16GB. GB is 10^9 and GiB 2^30; a bare G is 2^30, as to a scheduler."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([kmgt])(ib|i|b|)", text.strip().lower())
    if not match or float(match[1]) == 0 or len(text) > 30:
        raise ValueError("write a size with its unit, such as 16GB, 16 GiB or 500M")
    base = 1000 if match[3] == "b" else 1024
    return int(float(match[1]) * base ** (1 + "kmgt".index(match[2])))


def format_size(size: float) -> str:
    """Return bytes as MB or GB."""
    return f"{size / 1e9:.2f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def parse_duration(text: str) -> float:
    """Return the seconds in H:MM:SS, or in Slurm's D-HH:MM:SS."""
    match = re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,6}):([0-5]?\d):([0-5]?\d(?:\.\d*)?)", text.strip())
    if not match:
        raise ValueError("write it as H:MM:SS, such as 11:55:00, or D-HH:MM:SS")
    return sum(float(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))


def format_axes(axes: list[list[float]]) -> str:
    """Return three rows as "x = (...), y = (...), z = (...)"."""
    return ", ".join(
        f"{name} = ({', '.join(f'{part:g}' for part in axis)})" for name, axis in zip("xyz", axes, strict=True)
    )


def format_duration(seconds: float) -> str:
    """Return seconds as s, min or h, whichever gives two or three digits."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
