// What the vector and the scalar builds share.
#pragma once

#include <stdint.h>

namespace {

constexpr float kEpsilon = 1.1920929e-7f;
constexpr float kTiny = 1e-36f;
constexpr uintptr_t kCacheLine = 64;

constexpr int64_t lesser(int64_t a, int64_t b) { return a < b ? a : b; }
constexpr int64_t greater(int64_t a, int64_t b) { return a > b ? a : b; }
constexpr int64_t divide_up(int64_t count, int64_t step) { return (count + step - 1) / step; }

}  // namespace
