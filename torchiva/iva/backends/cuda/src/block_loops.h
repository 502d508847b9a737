// What loops.h offers when a block shares out each loop. `each` itself is in platform.h.
#pragma once

#include "block.h"

namespace {

constexpr int kSums = 1;  // A thread takes one sum, so that there is work for all.

template <class Body>
INLINE void each_range(int n_i, int n_j, int n_k, int count, const Body& body) {
  each(n_i * n_j * n_k * count, [&](int step) {
    const int row = step / count, first = step % count;
    body(row / n_k / n_j, row / n_k % n_j, row % n_k, Range{first, first + 1});
  });
}

template <class Term>
INLINE Lanes sum_over(int64_t count, const Term& term) {
  return block_sum(count, term);
}

template <class Term>
INLINE Lanes max_over(int64_t count, const Term& term) {
  return block_reduce(count, term, [](double a, double b) { return b > a ? b : a; });
}

template <class Value>
INLINE void set_to_zero(Value* values, int64_t count) {
  each(count, [&](int64_t i) { values[i] = Value{}; });
}

}  // namespace
