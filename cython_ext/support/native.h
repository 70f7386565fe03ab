// What Cython cannot say: bit counts, atomics, pages, signals and catching allocation failure.
#pragma once
#include <csignal>
#include <cstdint>
#include <cstring>
#include <ctime>
#include <new>
#include <stdexcept>
#include <fcntl.h>
#include <sys/mman.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace native {

#ifdef _OPENMP
constexpr bool has_openmp = true;
#else
constexpr bool has_openmp = false;
#endif

inline int popcount(uint64_t x) { return __builtin_popcountll(x); }
inline int lowest_bit(uint64_t x) { return __builtin_ctzll(x); }
inline int highest_bit(uint64_t x) { return 63 - __builtin_clzll(x); }
// GCC may spill a 16-bit value and reload it wider, which stalls until all earlier stores are done.
inline uint64_t widened(uint64_t x) {
  asm("" : "+r"(x));
  return x;
}
inline void prefetch(const void* address) { __builtin_prefetch(address); }

template <class T> inline T load_acquire(T* at) { return __atomic_load_n(at, __ATOMIC_ACQUIRE); }
template <class T> inline void store_release(T* at, T x) { __atomic_store_n(at, x, __ATOMIC_RELEASE); }

inline void atomic_add(double* target, double x) {
#pragma omp atomic
  *target += x;
}

// Zeroed memory, resident only once touched, on huge pages where the system offers them: random
// access over many megabytes otherwise spends most of its time on address translation.
constexpr size_t huge_page = 2 << 20;
inline size_t mapped_size(size_t size) {
  const size_t unit = size < huge_page / 2 ? 1 << 16 : huge_page;
  return (size + unit - 1) / unit * unit;
}
inline void* map_pages(size_t size) {
  size = mapped_size(size);
  void* mapped = mmap(nullptr, size + huge_page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON | MAP_NORESERVE, -1, 0);
  if (mapped == MAP_FAILED) return nullptr;
  const size_t lead = -reinterpret_cast<uintptr_t>(mapped) % huge_page;
  char* pages = static_cast<char*>(mapped) + lead;
  if (lead) munmap(mapped, lead);
  munmap(pages + size, huge_page - lead);
#ifdef MADV_HUGEPAGE
  madvise(pages, size, MADV_HUGEPAGE);
#endif
  return pages;
}
inline void unmap_pages(void* pages, size_t size) { munmap(pages, mapped_size(size)); }

// A growing array on such pages, for plain data.
template <class T> class PagedArray {
  T* items = nullptr;
  size_t room = 0;

 public:
  PagedArray() = default;
  PagedArray(PagedArray&& other) noexcept : items(other.items), room(other.room) { other.room = 0; }
  ~PagedArray() { release(); }
  T* data() { return items; }
  size_t capacity() const { return room; }
  void release() {
    if (room) unmap_pages(items, room * sizeof(T));
    room = 0;
  }
  // The old contents are lost.
  void allocate(size_t count) {
    release();
    if (!(items = static_cast<T*>(map_pages((count + 1) * sizeof(T))))) throw std::bad_alloc();
    room = count + 1;
  }
};

// A file with holes that several processes map. They must claim a part before they touch it, or a full file system
// would end them with SIGBUS.
inline void* map_shared(int descriptor, size_t size) {
  void* pages = map_pages(size);
  if (!pages || mmap(pages, mapped_size(size), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, descriptor, 0) == pages)
    return pages;
  unmap_pages(pages, size);
  return nullptr;
}
inline bool claim_pages(void* pages, int descriptor, int64_t start, int64_t size) {
#ifdef __linux__
  if (posix_fallocate(descriptor, start, size)) return false;
  // Most systems give shared memory huge pages only on this request, MADV_COLLAPSE, which older kernels refuse.
  constexpr int collapse = 25;
  madvise(static_cast<char*>(pages) + start, size, collapse);
  return true;
#else
  return false;
#endif
}

// Cython's nogil functions are plain C++ functions, so a failed allocation unwinds to here.
typedef void (*Task)(void*, int64_t, int);
inline bool survives_allocation(Task task, void* owner, int64_t index, int thread) {
  try {
    task(owner, index, thread);
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  } catch (const std::length_error&) {
    return false;
  }
}

// Python runs its signal handlers only between kernels; this one also works inside them.
static volatile sig_atomic_t stop_signal = 0;
inline void note_signal(int number) { stop_signal = number; }
inline void catch_signal(int number) {
  struct sigaction action = {};
  action.sa_handler = note_signal;
  action.sa_flags = SA_RESTART;
  sigaction(number, &action, nullptr);
}

inline double monotonic_seconds() {
  timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

inline void trim_heap() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

inline bool cpu_has_avx2() {
#if defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
         __builtin_cpu_supports("bmi2") && __builtin_cpu_supports("popcnt");
#else
  return false;
#endif
}

}  // namespace native
