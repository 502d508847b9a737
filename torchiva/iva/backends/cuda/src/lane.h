// What lanes.h offers the small-matrix code, when a lane is a thread and a vector is one float.
#pragma once

#if defined(__CUDACC_RTC__)
#define INLINE __forceinline__
#define NOINLINE __noinline__
#define UNROLL _Pragma("unroll")
#else
#define INLINE inline
#define NOINLINE
#define UNROLL
#endif

namespace {

using Lanes = float;
using Mask = bool;
constexpr int kLanes = 1, kComplexAlignment = 8;  // So that one instruction loads both parts.

template <class Entry, int Size>
class SquareArray;  // See pool.h.

INLINE Lanes splat(float value) { return value; }
INLINE Lanes in_register(Lanes value) { return value; }
INLINE float in_lane(Lanes vector, int) { return vector; }
INLINE void set_lane(Lanes& vector, int, float value) { vector = value; }
INLINE Lanes load(const float* from, int64_t) { return *from; }
INLINE void store(float* to, Lanes value, int64_t) { *to = value; }
INLINE float sum_lanes(Lanes a) { return a; }
INLINE bool any(Mask mask) { return mask; }

// A NaN in `a` is passed on, and one in `b` is dropped.
INLINE Lanes max(Lanes a, Lanes b) { return b > a ? b : a; }
INLINE Lanes min(Lanes a, Lanes b) { return b < a ? b : a; }
INLINE Lanes abs(Lanes a) { return fabsf(a); }
INLINE Lanes sqrt(Lanes a) { return sqrtf(a); }
INLINE Lanes pow(Lanes a, float exponent) { return powf(a, exponent); }

// Finite even for zero.
INLINE Lanes inverse_sqrt(Lanes a) { return 1.0f / sqrt(max(a, kTiny)); }

}  // namespace
