# The one parallel loop, its trace, and the request to stop that long tasks poll.
#
# Uses: nothing
# Provides: OPENMP, stopping, stop_requested, stop_on_signal, reset_stop, release_memory,
#   use_threads, trace_loops, note_bytes, run_tasks, run_in_team, run_once, threads_for, pieces_of

OPENMP = bool(has_openmp)

cdef enum:
    # How ranks run a loop: each all of it, or each some of its tasks. A positive scope is the number of classes
    # in the sweep that the loop is part of, and ranks divide those.
    REPEATED = 0
    DIVIDED = -1
    # Starting more than so many threads takes as long as one needs to stream so many bytes.
    LARGE_TEAM = 16
    SMALL_LOOP_BYTES = 1 << 20

cdef double deadline = INFINITY
cdef list trace = None
cdef list last_loop = None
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
    """Have each loop append its name, start, end, scope, [task, (start, end, seconds, thread)] and bytes.

    None ends that.
    """
    global trace, last_loop, traced_cores
    trace, last_loop, traced_cores = into, None, cores


cdef int note_bytes(i64 size) except -1:
    """Tell any trace how many bytes the last loop has streamed to and from memory."""
    if last_loop is not None:
        last_loop[5] += size
    return 0


cdef cppclass Loop:
    Task task
    void* owner
    i64 offset, stride  # of the tasks' indices
    TaskQueues queues
    int n_queues
    int failed
    double* times  # as in trace_loops, or NULL
    bint crowded  # threads that outnumber the cores take turns, so their tasks are timed by CPU time


cdef inline bint run_task(Loop* loop, i64 at, int thread) noexcept nogil:
    if loop.times == NULL:
        return survives_allocation(loop.task, loop.owner, loop.offset + at * loop.stride, thread)
    cdef double* times = loop.times + 4 * at
    times[0], times[3] = monotonic_seconds(), thread
    cdef double began = thread_seconds() if loop.crowded else times[0]
    cdef bint done = survives_allocation(loop.task, loop.owner, loop.offset + at * loop.stride, thread)
    times[1] = monotonic_seconds()
    times[2] = (thread_seconds() if loop.crowded else times[1]) - began
    return done


cdef void empty_queues(Loop* loop, int thread) noexcept nogil:
    """A thread begins with its own queue, and then helps with the others."""
    cdef int step, queue
    cdef i64 at
    for step in range(loop.n_queues):
        queue = (thread + step) % loop.n_queues
        at = loop.queues.take(queue)
        while at >= 0 and not load_acquire(&loop.failed):
            if not run_task(loop, at, thread):
                store_release(&loop.failed, <int>1)
            at = loop.queues.take(queue)


cdef int run_tasks(
    Task task, void* owner, i64 count, int threads, i64 scope=REPEATED, i64 offset=0, i64 stride=1, bint steady=False
) except -1:
    """Call task(owner, index, thread) for every `stride`-th index from `offset` up to `count`, in dynamic order.

    In `steady` loops an index goes to the same thread each time, as far as the balance allows. So a task finds its
    pages on the socket that first touched them.
    """
    global last_loop
    cdef i64 own = max(0, (count - offset + stride - 1) // stride)
    cdef int _member
    cdef double began = 0
    cdef double[:, ::1] table
    cdef Loop loop
    cdef Loop* shared = &loop
    # Never a smaller team: OpenMP would end the other threads, and start them anew for the next loop.
    threads = threads if own > 1 else 1
    loop.task, loop.owner, loop.offset, loop.stride, loop.failed = task, owner, offset, stride, 0
    loop.n_queues, loop.times, loop.crowded = threads if steady else 1, <double*>NULL, threads > traced_cores
    loop.queues.fill(own, loop.n_queues)
    if trace is not None and own:
        table = np.zeros((own, 4))
        loop.times, began = &table[0, 0], monotonic_seconds()
    for _member in prange(threads, nogil=True, schedule="static", num_threads=threads):
        empty_queues(shared, threadid())
    last_loop = None
    if loop.times != NULL:
        last_loop = [type(<object>owner).__name__, began, monotonic_seconds(), scope, table.base, 0]
        trace.append(last_loop)
    if loop.failed:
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


cdef inline int threads_for(i64 n_bytes, int threads) noexcept nogil:
    return 1 if threads > LARGE_TEAM and n_bytes < SMALL_LOOP_BYTES else threads


cdef inline i64 pieces_of(i64 count, i64 size) noexcept nogil:
    return (count + size - 1) // size
