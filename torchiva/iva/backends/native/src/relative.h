// priors.Relative: each source's weights at a common scale, over their sum.
#pragma once

#include "lanes.h"

namespace {

// Works on one band of one item. In all arrays but `scales`, the sources lie `stride` floats apart.
struct RelativeBand {
  static constexpr float kSilence = 1e-6f, kTiny = 1e-30f;

  int n;
  int64_t n_frames, stride;
  const float *powers, *absolute;
  float* scales;  // One for each source. After backward, the gradient of each mean's terms.

  NOINLINE void run(float* weights) const {
    for (int k = 0; k < n; ++k) {
      Lanes sum = {};
      for (int64_t t = 0; t < n_frames; t += kLanes)
        sum += read(absolute, k, t) * (read(powers, k, t) + kSilence);
      scales[k] = 1 / (sum_lanes(sum) / n_frames + kTiny);
    }
    for (int64_t t = 0; t < n_frames; t += kLanes) {
      const Lanes share = one_over_sum(t);
      for (int k = 0; k < n; ++k) write(weights, k, t, scaled(k, t) * share);
    }
  }

  // After run: replaces the gradient of the relative weights by that of the absolute ones.
  NOINLINE void backward(float* grad) const {
    for (int64_t t = 0; t < n_frames; t += kLanes) {
      const Lanes share = one_over_sum(t);
      Lanes mean = {};
      for (int k = 0; k < n; ++k) mean += read(grad, k, t) * (scaled(k, t) * share);
      for (int k = 0; k < n; ++k) write(grad, k, t, (read(grad, k, t) - mean) * share);
    }
    for (int k = 0; k < n; ++k) {
      Lanes along = {};
      for (int64_t t = 0; t < n_frames; t += kLanes) along += read(grad, k, t) * scaled(k, t);
      const float by_term = -sum_lanes(along) * scales[k] / n_frames;
      for (int64_t t = 0; t < n_frames; t += kLanes)
        write(grad, k, t, read(grad, k, t) * scales[k] + by_term * (read(powers, k, t) + kSilence));
      scales[k] = by_term;
    }
  }

  // After backward: adds to the powers' gradient what passes by the prior.
  NOINLINE void add_through_scales(float* grad) const {
    for (int k = 0; k < n; ++k) {
      for (int64_t t = 0; t < n_frames; t += kLanes)
        write(grad, k, t, read(grad, k, t) + scales[k] * read(absolute, k, t));
    }
  }

 private:
  INLINE Lanes read(const float* from, int k, int64_t t) const {
    return load(from + k * stride + t, n_frames - t);
  }
  INLINE void write(float* to, int k, int64_t t, Lanes values) const {
    store(to + k * stride + t, values, n_frames - t);
  }
  INLINE Lanes scaled(int k, int64_t t) const { return read(absolute, k, t) * scales[k]; }
  INLINE Lanes one_over_sum(int64_t t) const {
    Lanes sum = splat(kTiny);
    for (int k = 0; k < n; ++k) sum += scaled(k, t);
    return 1 / sum;
  }
};

}  // namespace
