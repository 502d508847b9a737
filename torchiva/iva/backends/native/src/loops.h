// Loops whose steps may run in any order. Here one thread runs them all. On a GPU a block shares
// them out and waits at the end, so code that serves both writes to memory only inside them.
#pragma once

#include "lanes.h"

namespace {

// Frames in a chunk of powers, or of weights for each bin. See item.h.
constexpr int kChunk = 64;

template <int Value>
struct Constant {
  constexpr operator int() const { return Value; }
};

// Calls body(size, first) on groups of at most N of the sources from k to n. The sizes are known
// to the compiler, so that a group's sums can stay in registers.
template <int N, class Body>
INLINE void in_groups(int k, int n, const Body& body) {
  for (; k + N <= n; k += N) body(Constant<N>{}, k);
  if constexpr (N > 1) {
    if (k < n) in_groups<N - 1>(k, n, body);
  }
}

struct Range {
  int64_t begin, end;
};

}  // namespace

#if defined(TORCHIVA_THREAD_FOR_EACH_LANE)
#include "block_loops.h"
#else

namespace {

// Complex sums that the registers hold beside their factors.
constexpr int kSums = kRegisters / 4;

// Calls body(i) for every i below `count`.
template <class Body>
INLINE void each(int64_t count, const Body& body) {
  for (int64_t i = 0; i < count; ++i) body(i);
}

// For every i, j and k below their limits, calls body(i, j, k, range) on ranges that cover `count`.
template <class Body>
INLINE void each_range(int n_i, int n_j, int n_k, int count, const Body& body) {
  for (int i = 0; i < n_i; ++i) {
    for (int j = 0; j < n_j; ++j) {
      for (int k = 0; k < n_k; ++k) body(i, j, k, Range{0, count});
    }
  }
}

template <class Term>
INLINE Lanes sum_over(int64_t count, const Term& term) {
  Lanes sum = {};
  for (int64_t i = 0; i < count; ++i) sum += term(i);
  return sum;
}

// At least zero. A NaN is dropped.
template <class Term>
INLINE Lanes max_over(int64_t count, const Term& term) {
  Lanes most = {};
  for (int64_t i = 0; i < count; ++i) most = max(most, term(i));
  return most;
}

template <class Value>
INLINE void set_to_zero(Value* values, int64_t count) {
  memset((void*)values, 0, count * sizeof(Value));
}

}  // namespace

#endif
