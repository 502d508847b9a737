// All that the kernels ask of CUDA. A host build puts a file of its own in this one's place.
#pragma once

#include "lanes.h"

#define KERNEL(name, ...) extern "C" __global__ void __launch_bounds__(256, 1) name(__VA_ARGS__)
#define SHARED __shared__
#define BY_VALUE const __grid_constant__  // A large argument, which is then indexed in place.

namespace {

INLINE int64_t block_index() { return blockIdx.x; }
INLINE int64_t thread_index() { return block_index() * blockDim.x + threadIdx.x; }
INLINE int block_size() { return blockDim.x; }
INLINE int thread_in_block() { return threadIdx.x; }
INLINE int lowest_bit(unsigned long long bits) { return __ffsll(bits) - 1; }
INLINE void abort_launch() { __trap(); }

// Tensors are read and written through these two, so that a host build can count.
template <class T>
INLINE T read(const T* from) {
  return *from;
}

template <class T>
INLINE void put(T* to, T value) {
  *to = value;
}

// Shares body(i), for i below `count`, out among the block's threads, and waits for all. Thread k
// takes i = k first. A kernel that calls this writes to memory only within it.
template <class Body>
INLINE void each(int64_t count, const Body& body) {
  _Pragma("unroll 1") for (int64_t i = threadIdx.x; i < count; i += blockDim.x) body(i);
  __syncthreads();
}

// Stores the sum of `value` over the 16 threads of a band. The whole warp must call it, and a
// band passes one address, or null.
INLINE void store_band_sum(float* to, float value) {
  UNROLL for (int step = 8; step > 0; step /= 2) value += __shfl_xor_sync(0xffffffff, value, step);
  if (to && threadIdx.x % 16 == 0) *to = value;
}

}  // namespace
