"""The cores and memory that this process may use, and the memory that it does use."""

import os
import resource
import sys
from pathlib import Path

CGROUP_ROOT = Path("/sys/fs/cgroup")
MEMBERSHIPS = Path("/proc/self/cgroup")


def _environment_number(name: str) -> int | None:
    text = os.environ.get(name, "").split(",")[0].strip()
    return int(text) if text.isdecimal() and int(text) > 0 else None


def _cgroup_values(controller: str, name: str) -> list[list[str]]:
    """The fields of one control file in this process's cgroup and all above it. Version 2 has no controller."""
    try:
        memberships = [line.split(":", 2) for line in MEMBERSHIPS.read_text().splitlines()]
    except OSError:
        return []
    values = []
    for _, controllers, path in memberships:
        if controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for folder in (own, *own.parents):
                try:
                    values.append((CGROUP_ROOT / controller / folder / name).read_text().split())
                except OSError:
                    continue
    return values


def default_threads(ranks_on_node: int) -> int:
    if requested := _environment_number("OMP_NUM_THREADS"):
        return requested
    present = os.cpu_count() or 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else present
    if granted := _environment_number("SLURM_CPUS_PER_TASK"):
        return min(usable, granted)
    shared = [present] + [
        -(-int(quota) // int(period)) for quota, period in _cgroup_values("", "cpu.max") if quota != "max"
    ]
    shared += filter(None, map(_environment_number, ("NSLOTS", "NCPUS", "LSB_DJOB_NUMPROC")))
    return max(1, min(usable, min(shared) // ranks_on_node))


def default_memory(ranks_on_node: int) -> int:
    """This rank's share of the tightest limit on the node, less a tenth for the system."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for fields in _cgroup_values("", "memory.max") + _cgroup_values("memory", "memory.limit_in_bytes"):
        limits += [int(field) for field in fields if field.isdecimal()]
    if per_node := _environment_number("SLURM_MEM_PER_NODE"):
        limits.append(per_node << 20)
    elif per_cpu := _environment_number("SLURM_MEM_PER_CPU"):
        per_task = _environment_number("SLURM_CPUS_PER_TASK") or 1
        limits.append((per_cpu << 20) * (_environment_number("SLURM_CPUS_ON_NODE") or per_task * ranks_on_node))
    return int(0.9 * min(limits)) // ranks_on_node


def _status_bytes(field: str) -> int:
    try:
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.split(f"{field}:")[1].split()[0])
    except (OSError, IndexError):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def resident_bytes() -> int:
    """Where there is no /proc this is the peak so far, which errs on the safe side."""
    return _status_bytes("VmRSS")


def peak_bytes() -> int:
    return _status_bytes("VmHWM")
