// Threads, memory and the floating-point mode.
//
// Nothing here is inline. The linker keeps one copy of an inline function, and might pick
// the one that was compiled for an instruction set which the processor lacks.
#pragma once

#include <pthread.h>
#include <stddef.h>
#include <stdint.h>

// Treats denormal numbers as zero while it lives: they are slow, and far below any signal.
class FlushDenormals {
 public:
  FlushDenormals();
  ~FlushDenormals();

 private:
  uint64_t saved_;
};

// Uninitialised memory that starts on a cache line.
class Buffer {
 public:
  explicit Buffer(size_t bytes);
  Buffer(const Buffer&) = delete;
  ~Buffer();
  char* data() const;  // Null if there was no memory.

 private:
  void* allocation_;
};

// Faulting in a large fresh buffer page by page can cost more than filling it.
void prefer_huge_pages(void* data, size_t bytes);

// Threads that last for one call into the kernel, so a fork never inherits a dead pool.
class Team {
 public:
  using Task = void (*)(const void* context, int64_t index, int worker);
  static constexpr int kLargest = 256;

  explicit Team(int size);  // The caller is worker 0.
  Team(const Team&) = delete;
  ~Team();

  // Runs the task for each index below `count`, and returns when all are done.
  void run(int64_t count, Task task, const void* context);

 private:
  static void* serve(void* team);
  void take_tasks(int worker);
  void wake_all();
  template <class Condition>
  void wait_until(Condition condition);

  pthread_t threads_[kLargest];
  int n_threads_ = 0;
  pthread_mutex_t mutex_ = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t changed_ = PTHREAD_COND_INITIALIZER;
  Task task_ = nullptr;
  const void* context_ = nullptr;
  // Tickets number the tasks of all runs, so a late worker cannot take one of a finished run.
  int64_t first_ticket_ = 0, next_ticket_ = 0, end_ticket_ = 0, n_finished_ = 0;
  int64_t n_workers_ = 1, dismissed_ = 0;
};
