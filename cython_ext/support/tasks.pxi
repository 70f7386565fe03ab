# The one parallel loop, and the request to stop that long tasks poll.
#
# Uses: nothing
# Provides: OPENMP, stopping, stop_requested, stop_on_signal, reset_stop, release_memory, run_tasks

OPENMP = bool(has_openmp)

cdef double deadline = INFINITY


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


cdef int run_tasks(Task task, void* owner, i64 count, int threads) except -1:
    """Call task(owner, index, thread) for each index below count, in dynamic order."""
    cdef i64 index
    cdef int failed = 0
    cdef int* failure = &failed
    threads = max(1, min(threads, count))
    for index in prange(count, nogil=True, schedule="dynamic", num_threads=threads):
        if not load_acquire(failure) and not survives_allocation(task, owner, index, threadid()):
            store_release(failure, <int>1)
    if failed:
        raise MemoryError("a kernel could not allocate its working memory")
    return 0
