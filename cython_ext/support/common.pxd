"""Types and C++ declarations that the kernels share."""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

ctypedef int64_t i64
ctypedef uint8_t u8
ctypedef uint16_t u16
ctypedef uint32_t u32
ctypedef uint64_t u64

# Declared without `except +`: std::bad_alloc must unwind to survives_allocation.
cdef extern from "<vector>" nogil:
    cdef cppclass Vector "std::vector"[T]:
        T& operator[](size_t)
        T& back()
        T* data()
        size_t size()
        size_t capacity()
        bint empty()
        void assign(size_t, const T&)
        void clear()
        void pop_back()
        void push_back(const T&)
        void reserve(size_t)
        void resize(size_t)
        void shrink_to_fit()
        void swap(Vector&)

cdef extern from "<algorithm>" namespace "std" nogil:
    void sort(...)
    void inplace_merge(...)
    u32* unique(u32*, u32*)
    u32* lower_bound(u32*, u32*, u32)
    i64* upper_bound(i64*, i64*, i64)

cdef extern from "<mutex>" nogil:
    cdef cppclass Mutex "std::mutex":
        void lock()
        void unlock()

cdef extern from "native.h" namespace "native" nogil:
    ctypedef void (*Task)(void*, i64, int) noexcept nogil

    cdef cppclass PagedArray[T]:
        T* data()
        size_t capacity()
        void allocate(size_t)
        void release()

    const bint has_openmp
    int stop_signal
    int popcount(u64)
    int lowest_bit(u64)
    int highest_bit(u64)
    u64 widened(u64)
    void prefetch(const void*)
    T load_acquire[T](T*)
    void store_release[T](T*, T)
    void atomic_add(double*, double)
    size_t mapped_size(size_t)
    void* map_pages(size_t)
    void unmap_pages(void*, size_t)
    void* map_shared(int, size_t)
    bint claim_pages(void*, int, i64, i64)
    bint survives_allocation(Task, void*, i64, int)
    void catch_signal(int)
    double monotonic_seconds()
    void trim_heap()
    bint cpu_has_avx2()

cdef extern from "threads.h" namespace "native" nogil:
    cdef cppclass PerThread[T]:
        T& operator[](size_t)
        T* if_made(size_t)
        void resize(size_t)
        void clear()

    cdef cppclass SharedMutex:
        void start(bint)
        void lock()
        void unlock()

    cdef cppclass TaskQueues:
        void fill(i64, int)
        i64 take(int)

    cdef struct Keyed:
        u64 key, tie

    int default_threads
    void hold "HOLD"(Mutex&)
    bint replace_if[T](T*, T, T)
    void raise_to[T](T*, T)
    double thread_seconds()
    i64 count_up_to(const Keyed*, i64, Keyed)

cdef extern from "simd.h" namespace "native" nogil:
    double dot(const double*, const double*, i64)
    double dot_padded(const double*, const double*, int)
    void axpy(double, const double*, double*, i64)
    void scale_padded(double, const double*, double*, int)
    void add_padded(double, const double*, double*, int)
    void weigh_sixteen(const double*, const double*, int, double*)
    void sum_over_shell_pairs(const double*, const double*, int, double*)
    int find_large(const double*, i64, double, u32*)
    void combine_rows(const double*, int, const double**, int, double*, i64, i64, i64, bint)
    void overlap_rows(const double**, int, const double**, int, double*, i64, i64)
    void multiply_wide_row(const u64*, i64, u64, double, double*, i64, int)

cdef extern from "contraction.h" namespace "native" nogil:
    cdef struct ImageTerm:
        const double* column
        u64 place

    void add_images(const ImageTerm*, i64, const double*, i64, double*, int)
    void project_images(const ImageTerm*, i64, const double*, int, double*, i64)
    void list_projections(const ImageTerm*, i64, const double*, int, double*)
    void interact(const u64*, int, int, const i64*, const double*, const double*, double*, int, int)


cdef inline i64 triangle(i64 a, i64 b) noexcept nogil:
    """The place of (a, b) in a packed lower triangle."""
    cdef i64 high = max(a, b)
    return high * (high + 1) // 2 + min(a, b)
