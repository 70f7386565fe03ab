# Arrays that the parallel loop fills: raw memory from NumPy, and NumPy's own work slab by slab.
#
# Uses: tasks
# Provides: allocate, allocate_in_team, in_slabs

cdef enum:
    PYTHON_SLAB = 1 << 16  # items; NumPy then works for long beside the moments in which it holds the GIL


cdef void* address_of(list keeper, array) except NULL:
    """Its first whole cache line, valid while `keeper` lives."""
    cdef u8[::1] data = array
    keeper.append(array)
    return <void*>((<size_t>&data[0] + 63) & ~<size_t>63)


cdef void* allocate(list keeper, i64 size) except NULL:
    """Untouched, so that the tasks which fill it also bring its pages in."""
    return address_of(keeper, np.empty(size + 128, np.uint8))


cdef void* allocate_in_team(list keeper, i64 size, team) except NULL:
    """Zeroed."""
    return address_of(keeper, team.zeros(size + 128, np.uint8))


@cython.final
cdef class NumpyJob:
    cdef object function
    cdef list results
    cdef i64 length

    cdef void run_slab(self, i64 slab, int thread) noexcept nogil:
        with gil:
            try:
                self.results[slab] = self.function(
                    slice(slab * PYTHON_SLAB, min((slab + 1) * PYTHON_SLAB, self.length))
                )
            except BaseException as error:
                self.results[slab] = error


def in_slabs(function, i64 length):
    """What it returns for fixed slices of range(length). Threads share the slices, so it must call no kernel."""
    if length <= PYTHON_SLAB:
        return [function(slice(0, length))]
    cdef NumpyJob job = NumpyJob()
    job.function, job.length, job.results = function, length, [None] * pieces_of(length, PYTHON_SLAB)
    run_tasks(<Task>NumpyJob.run_slab, <void*>job, len(job.results), default_threads)
    for result in job.results:
        if isinstance(result, BaseException):
            raise result
    return job.results
