// What threads need beside the parallel loop: scratch of their own, atomics, clocks, and records to sort.
#pragma once
#include <algorithm>
#include <memory>
#include <mutex>
#include <vector>

#include "native.h"

// Locks until the function ends, also if a failed allocation ends it. It must be a statement of the function itself.
#define HOLD(lock) const std::lock_guard<std::mutex> held(lock)

namespace native {

// One item for each thread, which makes it at its first use. So it lies near that thread, and an idle one has none.
template <class T> class PerThread {
  std::vector<std::unique_ptr<T>> items;

 public:
  void resize(size_t threads) { items.resize(threads); }
  void clear() { items.clear(); }
  T* if_made(size_t thread) { return items[thread].get(); }
  T& operator[](size_t thread) {
    if (__builtin_expect(!items[thread], 0)) items[thread] = std::make_unique<T>();
    return *items[thread];
  }
};

template <class T> inline bool replace_if(T* at, T expected, T wanted) {
  return __atomic_compare_exchange_n(at, &expected, wanted, false, __ATOMIC_ACQ_REL, __ATOMIC_ACQUIRE);
}

template <class T> inline void raise_to(T* at, T least) {
  for (T seen = load_acquire(at); seen < least && !replace_if(at, seen, least);) seen = load_acquire(at);
}

inline double thread_seconds() {
  timespec used;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
  return used.tv_sec + 1e-9 * used.tv_nsec;
}

struct Keyed {
  uint64_t key, tie;
  // Without a branch, which would be a coin toss.
  bool operator<(const Keyed& other) const { return (key < other.key) | ((key == other.key) & (tie < other.tie)); }
};

// How many of the sorted items do not follow `item`.
inline int64_t count_up_to(const Keyed* items, int64_t count, Keyed item) {
  const Keyed* base = items;
  for (; count > 1; count -= count / 2) base += item < base[count / 2] ? 0 : count / 2;
  return base - items + (count && !(item < *base));
}

}  // namespace native
