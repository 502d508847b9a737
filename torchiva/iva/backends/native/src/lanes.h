// A vector of floats, one frequency bin in each lane. Only this file knows instruction sets.
//
// This header and those built on it are compiled once for each instruction set. Their code
// sits in an unnamed namespace and calls no inline function of the standard library, so that
// the linker cannot swap one build's code for another's.
#pragma once

#include "constants.h"

#if defined(TORCHIVA_THREAD_FOR_EACH_LANE)
#include "lane.h"
#else

#include <string.h>

#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 8")
#define UNROLL_ALL _Pragma("GCC unroll 16")

namespace {

#if defined(__AVX512F__)
constexpr int kLanes = 16, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kLanes = 8, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kLanes = 4, kRegisters = 32;
#else
constexpr int kLanes = 4, kRegisters = 16;
#endif

typedef float Lanes __attribute__((vector_size(4 * kLanes)));
typedef int32_t Mask __attribute__((vector_size(4 * kLanes)));
using EachLane = std::make_integer_sequence<int, kLanes>;
constexpr int kComplexAlignment = alignof(Lanes);

template <class Entry, int Size>
using SquareArray = Entry[Size][Size];

INLINE Lanes splat(float value) { return value - Lanes{}; }
INLINE Lanes splat(Lanes value) { return value; }

INLINE float in_lane(const Lanes& vector, int lane) { return vector[lane]; }
INLINE void set_lane(Lanes& vector, int lane, float value) { vector[lane] = value; }

// Loads a value once. Left alone, GCC reads it from memory again for every use.
INLINE Lanes in_register(Lanes value) {
#if defined(__x86_64__) && !defined(__clang__)
  asm("" : "+v"(value));
#endif
  return value;
}

// A NaN in `a` is passed on, and one in `b` is dropped.
INLINE Lanes max(Lanes a, Lanes b) { return b > a ? b : a; }
INLINE Lanes min(Lanes a, Lanes b) { return b < a ? b : a; }
INLINE Lanes max(Lanes a, float b) { return max(a, splat(b)); }
INLINE Lanes abs(Lanes a) { return (Lanes)((Mask)a & 0x7fffffff); }

INLINE Lanes sqrt(Lanes a) {
#if defined(__AVX512F__)
  return _mm512_maskz_sqrt_ps(0xffff, a);
#elif defined(__AVX2__)
  return _mm256_sqrt_ps(a);
#elif defined(__SSE2__)
  return _mm_sqrt_ps(a);
#elif defined(__aarch64__)
  return (Lanes)vsqrtq_f32((float32x4_t)a);
#else
  for (int i = 0; i < kLanes; ++i) a[i] = __builtin_sqrtf(a[i]);
  return a;
#endif
}

INLINE Lanes pow(Lanes a, float exponent) {
  for (int i = 0; i < kLanes; ++i) a[i] = __builtin_powf(a[i], exponent);
  return a;
}

// For a ≤ 0. Below e⁻⁸⁰, it is that.
INLINE Lanes exp(Lanes a) {
  a = max(a, -80.0f);
  const Mask twos = __builtin_convertvector(a * 1.44269504f - 0.5f, Mask);
  const Lanes whole = __builtin_convertvector(twos, Lanes);
  const Lanes rest = (a - whole * 0.693359375f) + whole * 2.12194440e-4f;  // ln 2 in two parts.
  Lanes series = splat(1);
  UNROLL for (int order = 7; order > 0; --order) series = 1 + series * (rest * (1.0f / order));
  return series * (Lanes)((twos + 127) << 23);
}

// Finite even for zero.
INLINE Lanes inverse_sqrt(Lanes a) { return 1.0f / sqrt(max(a, kTiny)); }

INLINE bool any(Mask mask) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask((__m512i)mask);
#elif defined(__AVX2__)
  return _mm256_movemask_ps((__m256)mask);
#else
  return mask[0] | mask[1] | mask[2] | mask[3];
#endif
}

template <int... I>
INLINE Mask lane_numbers(std::integer_sequence<int, I...>) {
  return Mask{I...};
}

INLINE Mask first_lanes(int count) { return lane_numbers(EachLane{}) < count; }

// Reads `count` floats, or a whole vector if there are more. The other lanes are zero.
INLINE Lanes load(const float* from, int64_t count = kLanes) {
  Lanes value = {};
  if (count >= kLanes) {
    memcpy(&value, from, sizeof value);
  } else if (count > 0) {
#if defined(__AVX512F__)
    value = _mm512_maskz_loadu_ps((1 << count) - 1, from);
#elif defined(__AVX2__)
    value = _mm256_maskload_ps(from, (__m256i)first_lanes(count));
#else
    value = Lanes{from[0], count > 1 ? from[1] : 0, count > 2 ? from[2] : 0, 0};
#endif
  }
  return value;
}

// Writes the first `count` lanes, or all if there are fewer.
INLINE void store(float* to, Lanes value, int64_t count = kLanes) {
  if (count >= kLanes) {
    memcpy(to, &value, sizeof value);
  } else if (count > 0) {
#if defined(__AVX512F__)
    _mm512_mask_storeu_ps(to, (1 << count) - 1, value);
#else
    for (int i = 0; i < count; ++i) to[i] = value[i];
#endif
  }
}

// Lane i of the result is lane `Pattern::source(i)` of a followed by b.
template <class Pattern, int... I>
INLINE Lanes shuffle(Lanes a, Lanes b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pattern::source(I)...);
#else
  return __builtin_shuffle(a, b, Mask{Pattern::source(I)...});
#endif
}

template <int Offset>
struct EveryOther {
  static constexpr int source(int i) { return 2 * i + Offset; }
};
template <int Offset>
struct Alternating {
  static constexpr int source(int i) { return Offset + i / 2 + i % 2 * kLanes; }
};

INLINE Lanes evens(Lanes a, Lanes b) { return shuffle<EveryOther<0> >(a, b, EachLane{}); }
INLINE Lanes odds(Lanes a, Lanes b) { return shuffle<EveryOther<1> >(a, b, EachLane{}); }
INLINE Lanes zip_low(Lanes a, Lanes b) { return shuffle<Alternating<0> >(a, b, EachLane{}); }
INLINE Lanes zip_high(Lanes a, Lanes b) {
  return shuffle<Alternating<kLanes / 2> >(a, b, EachLane{});
}

// One round of a transposition: a and b trade every other run of `Run` lanes.
template <int Run, int Side>
struct Trading {
  static constexpr int source(int i) { return (i & Run ? kLanes + i - Run : i) + Side * Run; }
};

template <int Run>
INLINE void trade(Lanes& a, Lanes& b) {
  const Lanes first = shuffle<Trading<Run, 0> >(a, b, EachLane{});
  b = shuffle<Trading<Run, 1> >(a, b, EachLane{});
  a = first;
}

template <int Run = kLanes / 2>
INLINE void transpose(Lanes* square) {
  UNROLL for (int pair = 0; pair < kLanes / 2; ++pair) {
    const int i = pair / Run * 2 * Run + pair % Run;
    trade<Run>(square[i], square[i + Run]);
  }
  if constexpr (Run > 1) transpose<Run / 2>(square);
}

// Lane i of the result is the sum of `vectors[i]`.
template <int Count = kLanes>
INLINE Lanes sum_each(const Lanes* vectors) {
  if constexpr (Count == 1) {
    return vectors[0];
  } else {
    Lanes a = sum_each<Count / 2>(vectors), b = sum_each<Count / 2>(vectors + Count / 2);
    trade<Count / 2>(a, b);
    return a + b;
  }
}

// Joins all lanes pairwise, and leaves the result in each.
template <int Run = kLanes / 2, class Join>
INLINE Lanes across_lanes(Lanes a, Join join) {
  Lanes b = a;
  trade<Run>(a, b);
  if constexpr (Run > 1) return across_lanes<Run / 2>(join(a, b), join);
  return join(a, b);
}

INLINE float sum_lanes(Lanes a) {
  return across_lanes(a, [](Lanes x, Lanes y) { return x + y; })[0];
}
INLINE float largest_lane(Lanes a) {
  return across_lanes(a, [](Lanes x, Lanes y) { return max(x, y); })[0];
}

}  // namespace

#endif
