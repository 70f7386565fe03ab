// What Cython cannot say: intrinsics, atomics, SIMD hints and catching allocation failure.
#pragma once
#include <csignal>
#include <cstdint>
#include <cstring>
#include <ctime>
#include <new>
#include <stdexcept>
#include <sys/mman.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif
#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace native {

#ifdef _OPENMP
constexpr bool has_openmp = true;
#else
constexpr bool has_openmp = false;
#endif

inline int popcount(uint64_t x) { return __builtin_popcountll(x); }
inline int lowest_bit(uint64_t x) { return __builtin_ctzll(x); }
inline void prefetch(const void* address) { __builtin_prefetch(address); }

template <class T> inline T load_acquire(T* at) { return __atomic_load_n(at, __ATOMIC_ACQUIRE); }
template <class T> inline void store_release(T* at, T x) { __atomic_store_n(at, x, __ATOMIC_RELEASE); }

inline void atomic_add(double* target, double x) {
#pragma omp atomic
  *target += x;
}

inline double dot(const double* a, const double* b, int64_t n) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int64_t i = 0; i < n; i++) sum += a[i] * b[i];
  return sum;
}

inline void axpy(double factor, const double* x, double* y, int64_t n) {
#pragma omp simd
  for (int64_t i = 0; i < n; i++) y[i] += factor * x[i];
}

// One SIMD register with AVX2, two with SSE2 or NEON.
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

// n is a multiple of 4, which spares short vectors the scalar tail.
inline double dot_padded(const double* a, const double* b, int n) {
  Quad even = {0, 0, 0, 0}, odd = even;
  int i = 0;
  for (; i + 8 <= n; i += 8) {
    even += *(const Quad*)(a + i) * *(const Quad*)(b + i);
    odd += *(const Quad*)(a + i + 4) * *(const Quad*)(b + i + 4);
  }
  if (i < n) even += *(const Quad*)(a + i) * *(const Quad*)(b + i);
  even += odd;
  return (even[0] + even[2]) + (even[1] + even[3]);
}

// The positions of the values above `floor` in size. `out` needs n + 1 places.
inline int find_large(const double* values, int64_t n, double floor, uint32_t* out) {
  int count = 0;
  int64_t i = 0;
#ifdef __AVX2__
  const __m256d sign = _mm256_set1_pd(-0.0), limit = _mm256_set1_pd(floor);
  while (i + 4 <= n) {
    const int64_t base = i;
    uint64_t large = 0;
    for (; i + 4 <= n && i - base < 64; i += 4) {
      const __m256d sizes = _mm256_andnot_pd(sign, _mm256_loadu_pd(values + i));
      large |= uint64_t(_mm256_movemask_pd(_mm256_cmp_pd(sizes, limit, _CMP_GT_OQ))) << (i - base);
    }
    for (; large; large &= large - 1) out[count++] = base + lowest_bit(large);
  }
#endif
  for (; i < n; i++) {
    out[count] = i;
    count += __builtin_fabs(values[i]) > floor;
  }
  return count;
}

// Bit i tells whether values[i] is positive and at least `least`, for i < n <= 64. Higher bits are
// arbitrary, and up to seven further values are read.
inline uint64_t mask_reaching(const float* values, int n, float least) {
  uint64_t mask = 0;
  least = least > 0 ? least : 1e-37f;
#ifdef __AVX2__
  for (int i = 0; i < n; i += 8) {
    const __m256 reached = _mm256_cmp_ps(_mm256_loadu_ps(values + i), _mm256_set1_ps(least), _CMP_GE_OQ);
    mask |= uint64_t(_mm256_movemask_ps(reached)) << i;
  }
#else
  for (int i = 0; i < n; i++) mask |= uint64_t(values[i] >= least) << i;
#endif
  return mask;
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
