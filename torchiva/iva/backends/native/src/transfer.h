// Moves data between tensors and lanes.
#pragma once

#include "api.h"
#include "matrix.h"

namespace {

constexpr int kBlockBins = 64;  // See item.h.
constexpr int kFramesAhead = 12;

// Asks the second-level cache for what lies some floats further on, which need not exist.
INLINE void prefetch(const void* base, int64_t floats) {
  __builtin_prefetch((const void*)((uintptr_t)base + floats * sizeof(float)), 0, 2);
}

// Some bins of one item of a tensor. Strides count floats.
struct Window {
  float* data;
  int64_t channel_stride, bin_stride, frame_stride;
  int n_bins;

  INLINE float* at(int channel, int64_t frame) const {
    return data + channel * channel_stride + frame * frame_stride;
  }

  // These two are for complex tensors that are contiguous along the bins.
  INLINE Complex read_along_bins(int channel, int64_t frame, int bin) const {
    const float* const from = at(channel, frame) + 2 * bin;
    const int count = 2 * (n_bins - bin);
    fetch_ahead(from);
    const Lanes low = load(from, count), high = load(from + kLanes, count - kLanes);
    return {evens(low, high), odds(low, high)};
  }

  INLINE void write_along_bins(int channel, int64_t frame, int bin, Complex value) const {
    float* const to = at(channel, frame) + 2 * bin;
    const int count = 2 * (n_bins - bin);
    fetch_ahead(to);
    store(to, zip_low(value.re, value.im), count);
    store(to + kLanes, zip_high(value.re, value.im), count - kLanes);
  }

  // Hardware does not foresee the next frame, which is in another page.
  INLINE void fetch(int channel, int64_t frame) const {
    const int64_t offset = channel * channel_stride + frame * frame_stride;
    for (int i = 0; i < 2 * kLanes + 15; i += 16)
      prefetch(data, offset + lesser(i, 2 * kLanes - 1));
  }

 private:
  // The same bins of the next block. Hardware does not foresee those when frames take turns.
  INLINE void fetch_ahead(const float* address) const {
    prefetch(address, 2 * kBlockBins);
    if (kLanes == 16) prefetch(address, 2 * kBlockBins + kLanes);
  }
};

// `width` is the number of floats in an element.
INLINE Window window_of(const Strided& tensor, int width, int64_t item, int64_t bin, int n_bins) {
  return {tensor.data + width * (item * tensor.item_stride + bin * tensor.bin_stride),
          width * tensor.channel_stride, width * tensor.bin_stride, width * tensor.frame_stride,
          n_bins};
}

// Lane i of to[j] becomes from[i * stride + j].
NOINLINE void read_runs(const float* from, int64_t stride, int n_bins, int count, Lanes* to) {
  for (int j = 0; j < count; j += kLanes) {
    Lanes square[kLanes];
    if (n_bins == kLanes && j + kLanes <= count) {
      UNROLL_ALL for (int i = 0; i < kLanes; ++i) {
        square[i] = load(from + i * stride + j);
        prefetch(from, (kLanes + i) * stride + j);
      }
      transpose(square);
      UNROLL_ALL for (int i = 0; i < kLanes; ++i) to[j + i] = square[i];
    } else {
      Lanes ragged[kLanes];
      for (int i = 0; i < kLanes; ++i) {
        ragged[i] = i < n_bins ? load(from + i * stride + j, count - j) : Lanes{};
      }
      transpose(ragged);
      for (int i = 0; i < lesser(kLanes, count - j); ++i) to[j + i] = ragged[i];
    }
  }
}

// The reverse of read_runs.
NOINLINE void write_runs(const Lanes* from, int count, float* to, int64_t stride, int n_bins) {
  for (int j = 0; j < count; j += kLanes) {
    Lanes square[kLanes];
    if (n_bins == kLanes && j + kLanes <= count) {
      UNROLL_ALL for (int i = 0; i < kLanes; ++i) square[i] = from[j + i];
      transpose(square);
      UNROLL_ALL for (int i = 0; i < kLanes; ++i) {
        store(to + i * stride + j, square[i]);
        prefetch(to, (kLanes + i) * stride + j);
      }
    } else {
      Lanes ragged[kLanes];
      for (int i = 0; i < kLanes; ++i) ragged[i] = j + i < count ? from[j + i] : Lanes{};
      transpose(ragged);
      for (int i = 0; i < n_bins; ++i) store(to + i * stride + j, ragged[i], count - j);
    }
  }
}

INLINE Lanes gather(const float* from, int64_t stride, int n_bins) {
  Lanes value = {};
  for (int i = 0; i < n_bins; ++i) value[i] = from[i * stride];
  return value;
}

// Reads `count` frames of one channel of a real tensor.
NOINLINE void read_frames(const Window window, int channel, int64_t first, int count, Lanes* to) {
  const float* from = window.at(channel, first);
  if (window.bin_stride == 1) {
    for (int t = 0; t < count; ++t, from += window.frame_stride) {
      to[t] = load(from, window.n_bins);
      prefetch(from, 2 * kLanes - 1);
    }
  } else if (window.frame_stride == 1) {
    read_runs(from, window.bin_stride, window.n_bins, count, to);
  } else {
    for (int t = 0; t < count; ++t, from += window.frame_stride) {
      to[t] = gather(from, window.bin_stride, window.n_bins);
    }
  }
}

// The same for a complex tensor.
NOINLINE void read_frames(const Window window, int channel, int64_t first, int count, Complex* to) {
  const float* from = window.at(channel, first);
  if (window.bin_stride == 2) {
    for (int t = 0; t < count; ++t) {
      window.fetch(channel, first + t + kFramesAhead);
      to[t] = window.read_along_bins(channel, first + t, 0);
    }
  } else if (window.frame_stride == 2) {
    read_runs(from, window.bin_stride, window.n_bins, 2 * count, (Lanes*)to);
  } else {
    for (int t = 0; t < count; ++t, from += window.frame_stride) {
      to[t] = {gather(from, window.bin_stride, window.n_bins),
               gather(from + 1, window.bin_stride, window.n_bins)};
    }
  }
}

// The tensor must be contiguous along its bins or along its frames.
NOINLINE void write_frames(const Complex* from, const Window window, int channel, int64_t first,
                           int count) {
  if (window.bin_stride == 2) {
    for (int t = 0; t < count; ++t) {
      window.fetch(channel, first + t + kFramesAhead);
      window.write_along_bins(channel, first + t, 0, from[t]);
    }
  } else {
    float* const to = window.at(channel, first);
    write_runs((const Lanes*)from, 2 * count, to, window.bin_stride, window.n_bins);
  }
}

// A tile's part of a contiguous (batch, bins, rows, columns) tensor. A null tensor reads as zeros.
struct MatrixWindow {
  int64_t first_bin;  // Counted through the whole batch.
  int n_bins;

  template <class Mics>
  NOINLINE void read(const float* tensor, int rows, int columns, Matrix<Mics>& matrix) const {
    if (!tensor) return (void)memset((void*)&matrix, 0, sizeof matrix);
    const int size = 2 * rows * columns, n_runs = columns == Mics::kMost ? 1 : rows;
    for (int i = 0; i < n_runs; ++i) {
      const float* from = tensor + first_bin * size + 2 * i * columns;
      read_runs(from, size, n_bins, size / n_runs, (Lanes*)matrix[i]);
    }
  }

  template <class Mics>
  NOINLINE void write(const Matrix<Mics>& matrix, int rows, int columns, float* tensor) const {
    if (!tensor) return;
    const int size = 2 * rows * columns, n_runs = columns == Mics::kMost ? 1 : rows;
    for (int i = 0; i < n_runs; ++i) {
      float* to = tensor + first_bin * size + 2 * i * columns;
      write_runs((const Lanes*)matrix[i], size / n_runs, to, size, n_bins);
    }
  }
};

}  // namespace
