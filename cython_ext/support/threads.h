// What threads need beside the parallel loop: scratch of their own, atomics, clocks, and records to sort.
#pragma once
#include <algorithm>
#include <memory>
#include <mutex>
#include <pthread.h>
#include <vector>

#include "native.h"

// Locks until the function ends, also if a failed allocation ends it. It must be a statement of the function itself.
#define HOLD(lock) const std::lock_guard<std::mutex> held(lock)

namespace native {

// For the kernels that take no count of their own. The leader of each group of threads has its own.
static thread_local int default_threads = 1;

// It may lie in memory that processes share. One of them must call `start` first.
class SharedMutex {
  pthread_mutex_t mutex;

 public:
  void start(bool is_shared) {
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
    if (is_shared) pthread_mutexattr_setpshared(&kind, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(&mutex, &kind);
    pthread_mutexattr_destroy(&kind);
  }
  void lock() { pthread_mutex_lock(&mutex); }
  void unlock() { pthread_mutex_unlock(&mutex); }
};

// Hands out the tasks of a loop from some queues: task i stands in queue i modulo their number.
class TaskQueues {
  struct alignas(64) Queue {
    int64_t next;
  };
  std::vector<Queue> queues;
  int64_t count = 0;

 public:
  void fill(int64_t tasks, int n_queues) {
    queues.resize(n_queues), count = tasks;
    for (int at = 0; at < n_queues; at++) queues[at].next = at;
  }
  // The next task of that queue, or -1.
  int64_t take(int queue) {
    int64_t* next = &queues[queue].next;
    if (load_acquire(next) >= count) return -1;
    const int64_t task = __atomic_fetch_add(next, int64_t(queues.size()), __ATOMIC_RELAXED);
    return task < count ? task : -1;
  }
};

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
