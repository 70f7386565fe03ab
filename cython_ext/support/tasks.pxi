# The one parallel loop, its trace, and the request to stop that long tasks poll.
#
# Uses: nothing
# Provides: OPENMP, default_threads, stopping, stop_requested, stop_on_signal, reset_stop, release_memory,
#   use_threads, trace_loops, run_tasks, run_in_team, run_once, pieces_of

OPENMP = bool(has_openmp)

cdef enum:
    # How ranks run a loop: each all of it, or each some of its tasks. A positive scope is the number of classes
    # in the sweep that the loop is part of, and ranks divide those.
    REPEATED = 0
    DIVIDED = -1

cdef double deadline = INFINITY
cdef int default_threads = 1
cdef list trace = None
cdef int traced_cores = 0


cdef inline bint stopping() noexcept nogil:
    return stop_signal != 0 or (deadline != INFINITY and monotonic_seconds() > deadline)


def stop_requested():
    """Once true it stays true, and what an interruptible kernel returns is incomplete."""
    return stopping()


def stop_on_signal(int number):
    catch_signal(number)


def reset_stop(double seconds=INFINITY):
    """Forget any request to stop, and ask for one `seconds` from now."""
    global deadline, stop_signal
    stop_signal = 0
    deadline = monotonic_seconds() + seconds


def release_memory():
    """Hand freed heap back to the system, so that resident memory means memory in use."""
    trim_heap()


def use_threads(int threads):
    """For the kernels that take no count of their own. Returns the count before."""
    global default_threads
    before, default_threads = default_threads, threads
    return before


def trace_loops(list into, int cores=0):
    """Each loop appends its name, start, end, scope and [task, (start, end, seconds, thread)]. None ends that."""
    global trace, traced_cores
    trace, traced_cores = into, cores


cdef inline bint timed_task(Task task, void* owner, i64 index, int thread, double* times, bint crowded) noexcept nogil:
    """Threads that outnumber the cores take turns, so their tasks are timed by the slower clock of CPU time."""
    times[0], times[3] = monotonic_seconds(), thread
    cdef double began = thread_seconds() if crowded else times[0]
    cdef bint done = survives_allocation(task, owner, index, thread)
    times[1] = monotonic_seconds()
    times[2] = (thread_seconds() if crowded else times[1]) - began
    return done


cdef int run_tasks(
    Task task, void* owner, i64 count, int threads, i64 scope=REPEATED, i64 offset=0, i64 stride=1
) except -1:
    """Call task(owner, index, thread) for every `stride`-th index from `offset` up to `count`, in dynamic order."""
    cdef i64 at, own = max(0, (count - offset + stride - 1) // stride)
    cdef int failed = 0
    cdef int* failure = &failed
    cdef double began = 0
    cdef double[:, ::1] table
    cdef double* times = NULL
    if trace is not None and own:
        table = np.zeros((own, 4))
        times, began = &table[0, 0], monotonic_seconds()
    # Never a smaller team: OpenMP would end the other threads, and start them anew for the next loop.
    threads = threads if own > 1 else 1
    for at in prange(own, nogil=True, schedule="dynamic", num_threads=threads):
        if not load_acquire(failure) and not (
            survives_allocation(task, owner, offset + at * stride, threadid()) if times == NULL
            else timed_task(task, owner, offset + at * stride, threadid(), times + 4 * at, threads > traced_cores)
        ):
            store_release(failure, <int>1)
    if times != NULL:
        trace.append((type(<object>owner).__name__, began, monotonic_seconds(), scope, table.base))
    if failed:
        raise MemoryError("a kernel could not allocate its working memory")
    return 0


cdef int run_in_team(Task task, void* owner, i64 count, int threads, team) except -1:
    """The team's processes share the tasks out, which write to its arrays, and wait for each other."""
    run_tasks(task, owner, count, threads, REPEATED, team.rank, team.size)
    team.wait()
    return 0


cdef int run_once(Task task, void* owner) except -1:
    """For a short step that allocates."""
    if not survives_allocation(task, owner, 0, 0):
        raise MemoryError("a kernel could not allocate its working memory")
    return 0


cdef inline i64 pieces_of(i64 count, i64 size) noexcept nogil:
    return (count + size - 1) // size
