// Keeps the small matrices in memory that torch allocates.
//
// On the stack they would cost far more: the driver reserves a kernel's stack for every thread that
// the whole device can hold, and keeps it. A pool is only as large as the launch.
#pragma once

#include "block.h"
#include "matrix.h"

namespace {

// Room for `n_slots` matrices, at most 63, for each of the 32 bins of each block. The same row of
// those bins lies together.
struct Pool {
  Complex* data;
  int64_t n_slots;
};

// The part of the pool that a thread takes its matrices from.
class Slots {
 public:
  static INLINE Slots& own() {
    SHARED Slots of_threads[kBlock];
    return of_threads[thread_in_block()];
  }

  INLINE void open(const Pool& pool) {
    data_ = pool.data + block_index() * pool.n_slots * kStride + thread_in_block() % kWarp * MICS;
    free_ = (1ull << pool.n_slots) - 1;
  }

  // Leaves all other slots to other threads.
  INLINE void keep_to(int first, int count) { free_ = ((1ull << count) - 1) << first; }

  // Not a stack, because a function's result outlives the matrices that it made earlier.
  INLINE Complex* take() {
    if (!free_) abort_launch();
    const int slot = lowest_bit(free_);
    free_ &= free_ - 1;
    return data_ + slot * kStride;
  }
  INLINE void give_back(const Complex* matrix) {
    free_ |= 1ull << unsigned(matrix - data_) / kStride;
  }

 private:
  static constexpr int kStride = MICS * kWarp * MICS;
  Complex* data_;
  unsigned long long free_;
};

// Behaves as the array Complex[MICS][MICS], except that `= {}` does not clear it.
template <>
class SquareArray<Complex, MICS> {
 public:
  INLINE SquareArray() : data_(Slots::own().take()) {}
  INLINE SquareArray(const SquareArray& other) : SquareArray() { *this = other; }
  INLINE ~SquareArray() { Slots::own().give_back(data_); }

  INLINE void operator=(const SquareArray& other) { copy_rows(other.data_, data_); }
  INLINE Complex* operator[](int i) const { return data_ + i * kRowStride; }

 private:
  static constexpr int kRowStride = kWarp * MICS;

  static NOINLINE void copy_rows(const Complex* __restrict from, Complex* __restrict to) {
    for (int i = 0; i < MICS; ++i)
      copy(FixedMics<MICS>{}, from + i * kRowStride, to + i * kRowStride);
  }

  Complex* data_;
};

}  // namespace
