// Divides a workspace up.
#pragma once

#include "constants.h"

namespace {

// Hands out consecutive pieces of a buffer. Starting from null, it measures what is needed.
struct Arena {
  uintptr_t next;

  template <class T>
  T* take(int64_t count) {
    T* const piece = (T*)next;
    next += divide_up(count * sizeof(T), kCacheLine) * kCacheLine;
    return piece;
  }
};

}  // namespace
