// What transfer.h offers the regressions, when a tile is one bin and a block works on it.
#pragma once

#include "api.h"
#include "loops.h"
#include "matrix.h"

namespace {

// One bin of one item of a tensor. Strides count floats.
struct Window {
  float* data;
  int64_t channel_stride, frame_stride;
  int n_bins;

  INLINE float* at(int channel, int64_t frame) const {
    return data + channel * channel_stride + frame * frame_stride;
  }
};

INLINE Window window_of(const Strided& tensor, int width, int64_t item, int64_t bin, int n_bins) {
  return {tensor.data + width * (item * tensor.item_stride + bin * tensor.bin_stride),
          width * tensor.channel_stride, width * tensor.frame_stride, n_bins};
}

INLINE void store(float* to, Lanes value, int) { put(to, value); }

template <class Value>
INLINE void read_frames(const Window& window, int channel, int64_t first, int count, Value* to) {
  each(count, [&](int t) { to[t] = read((const Value*)window.at(channel, first + t)); });
}

INLINE void write_frames(const Complex* from, const Window& window, int channel, int64_t first,
                         int count) {
  each(count, [&](int t) { put((Complex*)window.at(channel, first + t), from[t]); });
}

}  // namespace
