"""The cores and memory that this process may use, and the memory that it does use."""

import os
import resource
import socket
import sys
from pathlib import Path

CGROUP_ROOT = Path("/sys/fs/cgroup")
MEMBERSHIPS = Path("/proc/self/cgroup")
# Address space that each thread reserves: its stack, and an arena of glibc's allocator.
THREAD_ADDRESSES = 80 << 20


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


def own_cores() -> set[int]:
    """Return the cores that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _quotas() -> list[int]:
    """In cores, from cgroups of both versions."""
    older = (_cgroup_values("cpu", f"cpu.cfs_{name}_us") for name in ("quota", "period"))
    limits = _cgroup_values("", "cpu.max") + [quota + period for quota, period in zip(*older, strict=False)]
    return [-(-int(quota) // int(period)) for quota, period in limits if quota.isdecimal()]


def _lsf_slots() -> int | None:
    """LSB_MCPU_HOSTS lists hosts and their slots in turn. LSB_DJOB_NUMPROC counts those of all hosts."""
    fields, slots = os.environ.get("LSB_MCPU_HOSTS", "").split(), dict[str, int]()
    for host, count in zip(fields[::2], fields[1::2], strict=False):
        if count.isdecimal():
            slots[host.split(".")[0]] = slots.get(host.split(".")[0], 0) + int(count)
    fallback = min(slots.values()) if slots else _environment_number("LSB_DJOB_NUMPROC")
    return slots.get(socket.gethostname().split(".")[0], fallback)


def _scheduled_cores() -> list[int]:
    """On this node, by Slurm, PBS Pro, Torque, LSF and SGE."""
    per_task, tasks = _environment_number("SLURM_CPUS_PER_TASK") or 0, _environment_number("SLURM_NTASKS") or 1
    slurm = _environment_number("SLURM_CPUS_ON_NODE") or per_task * tasks
    sge = -(-(_environment_number("NSLOTS") or 0) // (_environment_number("NHOSTS") or 1))
    return list(filter(None, [slurm, *map(_environment_number, ("NCPUS", "PBS_NUM_PPN")), _lsf_slots(), sge]))


def default_threads(ranks_on_node: int, ranks_on_cores: int = 1) -> int:
    """Return OMP_NUM_THREADS, or else this rank's share of the cores that the job may use."""
    if requested := _environment_number("OMP_NUM_THREADS"):
        return requested
    on_node = min([os.cpu_count() or 1, *_quotas(), *_scheduled_cores()])
    per_task = _environment_number("SLURM_CPUS_PER_TASK") or on_node
    return max(1, min(len(own_cores()) // ranks_on_cores, on_node // ranks_on_node, per_task))


def _address_limits(threads: int) -> list[int]:
    """What `ulimit -v` and `-d` leave of their bytes, which count reserved addresses too."""
    limits = {
        "VmSize": resource.getrlimit(resource.RLIMIT_AS)[0],
        "VmData": resource.getrlimit(resource.RLIMIT_DATA)[0],
    }
    return [
        max(limit - max(_status_bytes(field) - resident_bytes(), 0) - threads * THREAD_ADDRESSES, limit // 8)
        for field, limit in limits.items()
        if limit != resource.RLIM_INFINITY
    ]


def default_memory(ranks_on_node: int, threads: int = 1) -> int:
    """Return this rank's share of the tightest limit on the node, or its own limit, less a tenth."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for fields in _cgroup_values("", "memory.max") + _cgroup_values("memory", "memory.limit_in_bytes"):
        limits += [int(field) for field in fields if field.isdecimal()]
    if per_node := _environment_number("SLURM_MEM_PER_NODE"):
        limits.append(per_node << 20)
    elif per_cpu := _environment_number("SLURM_MEM_PER_CPU"):
        per_task = _environment_number("SLURM_CPUS_PER_TASK") or 1
        limits.append((per_cpu << 20) * (_environment_number("SLURM_CPUS_ON_NODE") or per_task * ranks_on_node))
    return min([int(0.9 * min(limits)) // ranks_on_node, *(int(0.9 * limit) for limit in _address_limits(threads))])


def _status_bytes(field: str, fallback: int | None = None) -> int:
    try:
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.split(f"{field}:")[1].split()[0])
    except (OSError, IndexError):
        if fallback is not None:
            return fallback
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def resident_bytes(sharing: int = 1) -> int:
    """Return the memory in use, with this process's part of what so many ranks share.

    Without /proc it is the peak so far, which errs on the safe side.
    """
    return _status_bytes("VmRSS") - (_status_bytes("RssShmem", 0) * (sharing - 1) // sharing if sharing > 1 else 0)


def peak_bytes() -> int:
    """Return the most memory that this process has had in use."""
    return _status_bytes("VmHWM")
