// Least squares on delayed frames in each bin: the twin of reverb/regression.py.
//
// Sizes are known only at run time, so this is compiled once for all numbers of channels. A tile
// is worked on from start to finish by one thread, and only on its item's valid frames.
#pragma once

#include "schedule.h"

namespace {

class TileRegression {
 public:
  TileRegression(const Batch& batch, const Regression& job, int64_t item, Arena& arena)
      : batch(batch), job(job), item(item) {
    n_inputs = batch.n_mics - (job.one_target != 0);
    n_targets = job.one_target ? 1 : n_inputs;
    n_frames = valid_frames(batch, item);
    n_taps = greater(0, lesser(job.taps[item], job.most_taps));
    size = n_inputs * n_taps;
    // The room taken is the same for every item.
    margin = greater(job.delay, -job.delay) + job.most_taps;
    stride = (batch.n_frames + 2 * margin) | 1;  // Odd, to spread channels over the cache's sets.
    const int64_t most = n_inputs * job.most_taps;
    data = arena.take<Complex>(batch.n_mics * stride);
    results = arena.take<Complex>(batch.n_mics * batch.n_frames);
    padded_weights = arena.take<Lanes>(stride);
    system = arena.take<Complex>(most * (most + 1) / 2 + n_targets * most);
  }

  void run(int64_t tile) {
    const int n_bins = lesser(kLanes, batch.n_bins - tile * kLanes);
    const Lanes peak = read(window_of(batch.mixture, 2, item, tile * kLanes, n_bins));
    for (int k = 0; k < n_targets; ++k) copy_frames(target(k), result(k));
    for (int64_t pass = 0; pass < greater(job.n_iter, 1); ++pass) {
      weigh();
      correlate();
      solve();
      if (job.split && pass + 1 >= job.n_iter) break;
      for (int k = 0; k < n_targets; ++k) {
        copy_frames(target(k), result(k));
        add_filtered(k, 0, n_inputs, result(k));
      }
    }
    if (job.split) split();
    write(window_of(job.result, 2, item, tile * kLanes, n_bins), peak);
  }

 private:
  // As in regression.py, for data whose peak is one.
  static constexpr float kNegligible = 1e-12f;
  // Complex sums that the registers hold beside their factors.
  static constexpr int kSums = kRegisters / 4;

  const Batch& batch;
  const Regression& job;
  int64_t item, n_frames, n_taps, size, margin, stride;
  int n_inputs, n_targets;
  Complex *data, *results, *system;
  Lanes* padded_weights;

  // These three are zero for `margin` frames before and after the valid ones.
  Complex* channel(int c) const { return data + c * stride + margin; }
  Complex* target(int k) const { return channel(job.one_target ? n_inputs : k); }
  Lanes* weights() const { return padded_weights + margin; }
  Complex* result(int c) const { return results + c * batch.n_frames; }

  // The lower triangle of the regressors' covariance, and below it a row for each target.
  // Regressor `tap * n_inputs + c` is channel c, `delay + tap` frames ago.
  Complex* row(int64_t i) const {
    return system + (i < size ? i * (i + 1) / 2 : size * (size + 1) / 2 + (i - size) * size);
  }

  void copy_frames(const Complex* from, Complex* to) const {
    for (int64_t t = 0; t < n_frames; ++t) to[t] = from[t];
  }

  // Scales each bin to a peak of one, and returns the peaks.
  NOINLINE Lanes read(const Window window) const {
    Lanes peak = splat(1e-30f);
    for (int c = 0; c < batch.n_mics; ++c) {
      Complex* const x = channel(c);
      read_frames(window, c, 0, n_frames, x);
      for (int64_t t = 0; t < margin; ++t) x[-1 - t] = Complex{}, x[n_frames + t] = Complex{};
      for (int64_t t = 0; t < n_frames; ++t) peak = max(peak, max(abs(x[t].re), abs(x[t].im)));
    }
    const Lanes gain = 1 / peak, imaginary_gain = batch.conjugated ? -gain : gain;
    for (int c = 0; c < batch.n_mics; ++c) {
      Complex* const x = channel(c);
      for (int64_t t = 0; t < n_frames; ++t) x[t] = {x[t].re * gain, x[t].im * imaginary_gain};
    }
    return peak;
  }

  NOINLINE void write(const Window window, Lanes peak) const {
    for (int c = 0; c < (job.split ? n_inputs : n_targets); ++c) {
      Complex* const y = result(c);
      for (int64_t t = 0; t < n_frames; ++t) y[t] = y[t] * peak;
      for (int64_t t = n_frames; t < batch.n_frames; ++t) y[t] = Complex{};
      write_frames(y, window, c, 0, batch.n_frames);
    }
  }

  // One over the power of what is left of the targets.
  NOINLINE void weigh() const {
    Lanes *const w = weights(), total = {};
    for (int64_t t = 0; t < margin; ++t) w[-1 - t] = w[n_frames + t] = Lanes{};
    if (!job.n_iter) {
      for (int64_t t = 0; t < n_frames; ++t) w[t] = splat(1);
      return;
    }
    for (int64_t t = 0; t < n_frames; ++t) {
      Lanes power = {};
      for (int k = 0; k < n_targets; ++k) power += norm(result(k)[t]);
      w[t] = power, total += power;
    }
    const Lanes per_mean = 1 / (total / float(greater(n_frames, 1)) + kNegligible);
    const float floor = job.floor, smoothing = job.smoothing;
    Lanes before = {};
    for (int64_t t = 0; t < n_frames; ++t) {
      const Lanes power = w[t] + smoothing * (before + w[t + 1]);
      before = w[t];
      w[t] = 1 / (power * per_mean + floor);
    }
  }

  static INLINE Complex times_conj(Complex a, Complex b) {
    return {a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im};
  }
  static INLINE Complex plus_times_conj(Complex sum, Complex a, Complex b) {
    return {sum.re + a.re * b.re + a.im * b.im, sum.im + a.im * b.re - a.re * b.im};
  }

  // Sums run over chunks, which stay in the first-level cache and keep rounding errors small.
  NOINLINE void correlate() const {
    memset((void*)system, 0, (row(size + n_targets) - system) * sizeof(Complex));
    for (int64_t first = 0; first < n_frames; first += kChunk) {
      const Range chunk = {first, lesser(first + kChunk, n_frames)};
      for (int k = 0; k < n_targets; ++k) {
        for (int c = 0; c < n_inputs; ++c) add_cross_covariances(k, c, chunk);
      }
      for_each_diagonal([&](int i, int j, int lag) {
        add_covariances(i, j, lag, job.n_iter ? n_taps - lag : 1, chunk);
      });
    }
    if (!job.n_iter) for_each_diagonal([&](int i, int j, int lag) { slide(i, j, lag); });
  }

  // A diagonal pairs channel i at `tap + lag` with channel j at `tap`, for every tap.
  template <class Body>
  INLINE void for_each_diagonal(const Body& body) const {
    for (int i = 0; i < n_inputs; ++i) {
      for (int j = 0; j < n_inputs; ++j) {
        for (int lag = j > i; lag < n_taps; ++lag) body(i, j, lag);
      }
    }
  }

  Complex& covariance(int i, int j, int lag, int tap) const {
    return row((tap + lag) * n_inputs + i)[tap * n_inputs + j];
  }

  // Along a diagonal the same products recur under shifted weights. Forming each once leaves two
  // multiplications for an entry in place of four.
  NOINLINE void add_covariances(int i, int j, int lag, int count, Range chunk) const {
    const Complex *const a = channel(i) - lag, *const b = channel(j);
    in_groups<kSums>(0, count, [&](auto group, int first) {
      constexpr int n = decltype(group){};
      const Lanes* const w = weights() + job.delay + first;
      Complex sums[n] = {};
      for (int64_t t = chunk.begin; t < chunk.end; ++t) {
        const Complex product = times_conj(in_register(a[t]), in_register(b[t]));
        UNROLL for (int g = 0; g < n; ++g) sums[g] = sums[g] + product * in_register(w[t + g]);
      }
      UNROLL for (int g = 0; g < n; ++g) {
        Complex& entry = covariance(i, j, lag, first + g);
        entry = entry + sums[g];
      }
    });
  }

  // Without weights, neighbours on a diagonal differ only by a frame at either end.
  NOINLINE void slide(int i, int j, int lag) const {
    const Complex *const a = channel(i) - lag, *const b = channel(j);
    for (int tap = 1; tap < n_taps - lag; ++tap) {
      const int64_t enters = -job.delay - tap, leaves = enters + n_frames;
      const Complex change = times_conj(a[enters], b[enters]) - times_conj(a[leaves], b[leaves]);
      covariance(i, j, lag, tap) = covariance(i, j, lag, tap - 1) + change;
    }
  }

  NOINLINE void add_cross_covariances(int k, int c, Range chunk) const {
    const Complex* const y = target(k);
    const Lanes* const w = weights();
    in_groups<kSums>(0, n_taps, [&](auto group, int first) {
      constexpr int n = decltype(group){};
      const Complex* const x = channel(c) - job.delay - first;
      Complex sums[n] = {};
      for (int64_t t = chunk.begin; t < chunk.end; ++t) {
        const Complex weighted = y[t] * w[t];
        UNROLL for (int g = 0; g < n; ++g) {
          sums[g] = plus_times_conj(sums[g], weighted, in_register(x[t - g]));
        }
      }
      UNROLL for (int g = 0; g < n; ++g) {
        Complex& entry = row(size + k)[(first + g) * n_inputs + c];
        entry = entry + sums[g];
      }
    });
  }

  // a bᴴ for rows of `count` entries.
  static INLINE Complex dot(const Complex* a, const Complex* b, int64_t count) {
    Complex by_re = {}, by_im = {};
    for (int64_t j = 0; j < count; ++j) {
      const Complex left = in_register(a[j]), right = in_register(b[j]);
      by_re = by_re + left * right.re, by_im = by_im + left * right.im;
    }
    return {by_re.re + by_im.im, by_re.im - by_im.re};
  }

  // Turns each target's row into minus its filter, by Cholesky's method. The factor's diagonal
  // holds reciprocals.
  NOINLINE void solve() const {
    Lanes trace = {};
    for (int64_t i = 0; i < size; ++i) trace += row(i)[i].re;
    const Lanes load = trace * float(job.loading / greater(size, 1)) + kNegligible;
    for (int64_t i = 0; i < size + n_targets; ++i) {
      Complex* const a = row(i);
      for (int64_t j = 0; j < lesser(i, size); ++j) {
        a[j] = (a[j] - dot(a, row(j), j)) * row(j)[j].re;
      }
      if (i >= size) continue;
      // No pivot is below the load but by rounding. Such a regressor adds nothing, and is dropped.
      const Lanes pivot = a[i].re + load - dot(a, a, i).re;
      a[i] = real(pivot > 0.25f * load ? inverse_sqrt(pivot) : Lanes{});
    }
    for (int k = 0; k < n_targets; ++k) {
      Complex* const filter = row(size + k);
      for (int64_t i = size - 1; i >= 0; --i) {
        const Complex* const a = row(i);
        const Complex tap = -filter[i] * a[i].re;
        filter[i] = tap;
        for (int64_t j = 0; j < i; ++j) filter[j] = plus_product(filter[j], tap, a[j]);
      }
    }
  }

  // Adds the channels from `first` to `end`, filtered by target k's row.
  NOINLINE void add_filtered(int k, int first, int end, Complex* to) const {
    const Complex* const filter = row(size + k);
    in_groups<kSums>(0, n_frames, [&](auto group, int t) {
      constexpr int n = decltype(group){};
      Complex sums[n];
      UNROLL for (int g = 0; g < n; ++g) sums[g] = to[t + g];
      for (int c = first; c < end; ++c) {
        const Complex* x = channel(c) + t - job.delay;
        for (int tap = 0; tap < n_taps; ++tap, --x) {
          const Complex factor = in_register(filter[tap * n_inputs + c]);
          UNROLL for (int g = 0; g < n; ++g) {
            sums[g] = plus_product(sums[g], factor, in_register(x[g]));
          }
        }
      }
      UNROLL for (int g = 0; g < n; ++g) to[t + g] = sums[g];
    });
  }

  // Gives each input its terms of the fit, and a part of the residual in proportion to power.
  NOINLINE void split() const {
    for (int c = 0; c < n_inputs; ++c) {
      memset((void*)result(c), 0, n_frames * sizeof(Complex));
      add_filtered(0, c, c + 1, result(c));
    }
    for (int64_t t = 0; t < n_frames; ++t) {
      Complex residual = target(0)[t];
      Lanes total = {};
      for (int c = 0; c < n_inputs; ++c) {
        Complex& y = result(c)[t];
        residual = residual + y, y = channel(c)[t] - y;
        total += norm(y) + kNegligible;
      }
      residual = residual * (1 / total);
      for (int c = 0; c < n_inputs; ++c) {
        Complex& y = result(c)[t];
        y = y + residual * (norm(y) + kNegligible);
      }
    }
  }
};

Status regress(const Batch& batch, const Regression& job) {
  Arena measure = {0};
  TileRegression(batch, job, 0, measure);
  const int n_threads = threads_worth_starting(batch, job.most_taps * greater(job.n_iter, 1));
  const Buffer memory(n_threads * measure.next);
  if (!memory.data()) return kOutOfMemory;

  const FlushDenormals flush;
  Team team(n_threads);
  const int64_t n_tiles = divide_up(batch.n_bins, kLanes);
  const auto one_tile = [&](int64_t index, int worker) {
    Arena arena = {uintptr_t(memory.data()) + worker * measure.next};
    TileRegression(batch, job, index / n_tiles, arena).run(index % n_tiles);
  };
  Task(one_tile).run_on(team, batch.n_items * n_tiles);
  return kDone;
}

}  // namespace
