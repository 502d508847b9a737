// Sums over a whole block.
#pragma once

#include <platform.h>

namespace {

constexpr int kWarp = 32, kBlock = 256;  // No block is larger.

// Joins zero and term(i) for i below `count`, in a fixed order, and gives that to all threads. The
// block's size must be a power of two.
template <class Term, class Join>
INLINE double block_reduce(int64_t count, const Term& term, const Join& join) {
  SHARED double parts[kBlock];
  each(block_size(), [&](int thread) {
    double part = 0;
    for (int64_t i = thread; i < count; i += block_size()) part = join(part, term(i));
    parts[thread] = part;
  });
  for (int half = block_size() / 2; half > 0; half /= 2) {
    each(half, [&](int thread) { parts[thread] = join(parts[thread], parts[thread + half]); });
  }
  const double total = parts[0];
  each(0, [](int) {});  // Nobody may start another sum before all have read this one.
  return total;
}

template <class Term>
INLINE double block_sum(int64_t count, const Term& term) {
  return block_reduce(count, term, [](double a, double b) { return a + b; });
}

}  // namespace
