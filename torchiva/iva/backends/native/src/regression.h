// Least squares on delayed frames in each bin: the twin of reverb/regression.py.
//
// Sizes are known only at run time, so this is compiled once for all numbers of channels. A tile
// is worked on from start to finish by one thread, or on a GPU by one block (see loops.h), and only
// on its item's valid frames.
#pragma once

#include "arena.h"
#include "loops.h"
#if defined(TORCHIVA_THREAD_FOR_EACH_LANE)
#include "block_transfer.h"
#else
#include "transfer.h"
#endif

namespace {

class TileRegression {
 public:
  TileRegression(const Batch& batch, const Regression& job, int64_t item, Arena& arena)
      : batch(batch), job(job), item(item) {
    n_inputs = batch.n_mics - (job.one_target != 0);
    n_targets = job.one_target ? 1 : n_inputs;
    n_frames = valid_frames(batch, item);
    // The room taken is the same for every item. cuda/regression.py adds it up too.
    margin = greater(job.delay, -job.delay) + job.most_taps;
    stride = (batch.n_frames + 2 * margin) | 1;  // Odd, to spread channels over the cache's sets.
    data = arena.take<Complex>(batch.n_mics * stride);
    weighted_chunk = arena.take<Complex>(kChunk);
    side = arena.take<Lanes>(batch.n_frames);
    power = arena.take<Lanes>(stride) + margin;
    pass = take_pass(arena, batch.n_mics);
  }

  void run(int64_t tile, const Fit& out) {
    read(tile);
    for (int64_t p = 0; p < n_passes; ++p) {
      choose_taps(p);
      fit(p ? &pass : nullptr);
      if (!job.split || p + 1 < n_passes) find_residuals();
    }
    if (job.split) find_parts(), share_residual();
    for (int c = 0; c < n_results(); ++c) {
      Complex* const y = result(c);
      each(n_frames, [&](int64_t t) { y[t] = y[t] * peak; });
      write(y, out.result, tile, c);
    }
    for (int k = 0; k < n_targets; ++k) {
      write_frames(filter(k), window(out.filters, 2, tile), k, 0, size);
    }
  }

 protected:
  // As in regression.py, for data whose peak is one.
  static constexpr float kNegligible = 1e-12f, kSilence = 1e-30f;

  // What one fit leaves behind.
  struct Pass {
    Complex *results, *system;
    Lanes* padded_weights;
  };

  const Batch& batch;
  const Regression& job;
  int64_t item, n_frames, n_taps, n_passes, size, margin, stride;
  int n_inputs, n_targets;
  bool is_high;
  float load_per_trace;
  Complex *data, *weighted_chunk;
  Lanes *side, *power, peak;
  Pass pass;

  Pass take_pass(Arena& arena, int n_channels) const {
    const int64_t most = n_inputs * job.most_taps;
    return {arena.take<Complex>(n_channels * batch.n_frames),
            arena.take<Complex>(most * (most + 1) / 2 + n_targets * most),
            arena.take<Lanes>(stride)};
  }

  void choose_taps(int64_t p) {
    const bool has_few = job.few_taps && (is_high || p + 1 < n_passes);
    n_taps = greater(0, lesser(job.taps[item], job.most_taps));
    if (has_few) n_taps = lesser(n_taps, job.few_taps);
    size = n_inputs * n_taps;
    load_per_trace = job.loading / greater(size, 1);
  }

  int n_results() const { return job.split ? n_inputs : n_targets; }
  int target_channel(int k) const { return job.one_target ? n_inputs : k; }

  // These three, and `power`, are zero for `margin` frames before and after the valid ones.
  Complex* channel(int c) const { return data + c * stride + margin; }
  Complex* target(int k) const { return channel(target_channel(k)); }
  Lanes* weights() const { return pass.padded_weights + margin; }
  Complex* result(int c) const { return pass.results + c * batch.n_frames; }

  // What the pass `before` left of target k. Before the first, that is all of it.
  const Complex* left_of(int k, const Pass* before) const {
    return before ? before->results + k * batch.n_frames : target(k);
  }

  // The lower triangle of the regressors' covariance, and below it a row for each target.
  // Regressor `tap * n_inputs + c` is channel c, `delay + tap` frames ago.
  Complex* row(int64_t i) const {
    return pass.system + (i < size ? i * (i + 1) / 2 : size * (size + 1) / 2 + (i - size) * size);
  }
  Complex* filter(int k) const { return row(size + k); }

  Window window(const Strided& tensor, int width, int64_t tile) const {
    const int n_bins = lesser(kLanes, batch.n_bins - tile * kLanes);
    return window_of(tensor, width, item, tile * kLanes, n_bins);
  }

  template <class Value>
  void clear_margins(Value* x) const {
    each(margin, [&](int64_t t) { x[-1 - t] = Value{}, x[n_frames + t] = Value{}; });
  }

  // Begins a tile, and scales each bin to a peak of one.
  NOINLINE void read(int64_t tile) {
    is_high = job.few_taps && tile * kLanes >= job.low_bins;
    n_passes = is_high ? 1 : greater(job.n_iter, 1);
    Lanes most = splat(kSilence);
    for (int c = 0; c < batch.n_mics; ++c) {
      Complex* const x = channel(c);
      read_frames(window(batch.mixture, 2, tile), c, 0, n_frames, x);
      clear_margins(x);
      most =
          max(most, max_over(n_frames, [&](int64_t t) { return max(abs(x[t].re), abs(x[t].im)); }));
    }
    peak = most;
    const Lanes gain = 1 / peak, imaginary_gain = batch.conjugated ? -gain : gain;
    for (int c = 0; c < batch.n_mics; ++c) {
      Complex* const x = channel(c);
      each(n_frames, [&](int64_t t) { x[t] = {x[t].re * gain, x[t].im * imaginary_gain}; });
    }
    if (job.side.data) read_frames(window(job.side, 1, tile), 0, 0, n_frames, side);
    clear_margins(power);
  }

  // Writes channel c, with zeros after the valid frames.
  NOINLINE void write(Complex* y, const Strided& tensor, int64_t tile, int c) const {
    set_to_zero(y + n_frames, batch.n_frames - n_frames);
    write_frames(y, window(tensor, 2, tile), c, 0, batch.n_frames);
  }

  // Leaves the Cholesky factor in the system, and minus each target's filter in its row.
  void fit(const Pass* before) const {
    weigh(before);
    correlate();
    factorise();
    each(n_targets, [&](int k) { solve(filter(k)); });
  }

  // The power of what is left of the targets, before `side` has its say.
  INLINE Lanes residual_power(const Pass* before, int64_t t) const {
    Lanes sum = {};
    for (int k = 0; k < n_targets; ++k) sum += norm(left_of(k, before)[t]);
    return sum;
  }

  // Writes the power that the weights come from, and returns one over its mean.
  NOINLINE Lanes find_power(const Pass* before) const {
    const Lanes total = sum_over(n_frames, [&](int64_t t) {
      Lanes value = job.side_is_power ? splat(1) : residual_power(before, t);
      if (job.side.data) value *= side[t];
      return power[t] = value;
    });
    return 1 / (total / float(greater(n_frames, 1)) + kNegligible);
  }

  // Adds a share of the frame's neighbours, which must be zero past either end.
  INLINE Lanes smoothed(const Lanes* values, int64_t t) const {
    return values[t] + float(job.smoothing) * (values[t - 1] + values[t + 1]);
  }

  NOINLINE void weigh(const Pass* before) const {
    Lanes* const w = weights();
    clear_margins(w);
    if (!job.n_iter) return each(n_frames, [&](int64_t t) { w[t] = splat(1); });
    const Lanes per_mean = find_power(before);
    const float floor = job.floor;
    each(n_frames, [&](int64_t t) { w[t] = 1 / (smoothed(power, t) * per_mean + floor); });
  }

  static INLINE Complex times_conj(Complex a, Complex b) {
    return {a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im};
  }
  static INLINE Complex plus_times_conj(Complex sum, Complex a, Complex b) {
    return {sum.re + a.re * b.re + a.im * b.im, sum.im + a.im * b.re - a.re * b.im};
  }

  // Sums run over chunks, which stay in the first-level cache and keep rounding errors small.
  NOINLINE void correlate() const {
    set_to_zero(row(0), filter(n_targets) - row(0));
    for (int64_t first = 0; first < n_frames; first += kChunk) {
      const Range chunk = {first, lesser(first + kChunk, n_frames)};
      for (int k = 0; k < n_targets; ++k) {
        Complex* const y = weighted_chunk;
        const Complex* const x = target(k) + first;
        const Lanes* const w = weights() + first;
        each(chunk.end - first, [&](int64_t t) { y[t] = x[t] * w[t]; });
        each_range(1, 1, n_inputs, n_taps, [&](int, int, int c, Range taps) {
          add_cross_covariances(y, c, taps, chunk, filter(k));
        });
      }
      each_diagonal(job.n_iter ? n_taps : 1, [&](int i, int j, int lag, Range taps) {
        add_covariances(i, j, lag, taps, chunk);
      });
    }
    if (!job.n_iter) each_diagonal(1, [&](int i, int j, int lag, Range) { slide(i, j, lag); });
  }

  // A diagonal pairs channel i at `tap + lag` with channel j at `tap`, for every tap. This visits
  // the first `count` taps of each.
  template <class Body>
  INLINE void each_diagonal(int count, const Body& body) const {
    each_range(n_inputs, n_inputs, n_taps, count, [&](int i, int j, int lag, Range taps) {
      taps.end = lesser(taps.end, n_taps - lag);
      if (lag >= (j > i) && taps.begin < taps.end) body(i, j, lag, taps);
    });
  }

  Complex& covariance(int i, int j, int lag, int tap) const {
    return row((tap + lag) * n_inputs + i)[tap * n_inputs + j];
  }

  // Along a diagonal the same products recur under shifted weights. Forming each once leaves two
  // multiplications for an entry in place of four.
  NOINLINE void add_covariances(int i, int j, int lag, Range taps, Range chunk) const {
    const Complex *const a = channel(i) - lag, *const b = channel(j);
    in_groups<kSums>(taps.begin, taps.end, [&](auto group, int first) {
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

  // Adds Σ y xᴴ over a chunk to channel c's entries of a row. y starts at the chunk.
  NOINLINE void add_cross_covariances(const Complex* y, int c, Range taps, Range chunk,
                                      Complex* to) const {
    in_groups<kSums>(taps.begin, taps.end, [&](auto group, int first) {
      constexpr int n = decltype(group){};
      const Complex* const x = channel(c) - job.delay - first;
      Complex sums[n] = {};
      for (int64_t t = chunk.begin; t < chunk.end; ++t) {
        const Complex left = in_register(y[t - chunk.begin]);
        UNROLL for (int g = 0; g < n; ++g) {
          sums[g] = plus_times_conj(sums[g], left, in_register(x[t - g]));
        }
      }
      UNROLL for (int g = 0; g < n; ++g) {
        Complex& entry = to[(first + g) * n_inputs + c];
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

  // A step of forward substitution: entry j of a row, from its earlier ones and the factor's row j.
  INLINE void substitute(Complex* a, int64_t j) const {
    a[j] = (a[j] - dot(a, row(j), j)) * row(j)[j].re;
  }

  // Cholesky's method, a column at a time. The factor's diagonal holds reciprocals.
  NOINLINE void factorise() const {
    const Lanes trace = sum_over(size, [&](int64_t i) { return row(i)[i].re; });
    const Lanes load = trace * load_per_trace + kNegligible;
    for (int64_t first = 0; first < size; ++first) {
      each(first ? size - first : 1, [&](int64_t below) {
        Complex* const a = row(first + below);
        if (first) substitute(a, first - 1);
        if (below) return;
        // No pivot is below the load but by rounding. Such a regressor adds nothing, and is
        // dropped.
        const Lanes pivot = a[first].re + load - dot(a, a, first).re;
        a[first] = real(pivot > 0.25f * load ? inverse_sqrt(pivot) : Lanes{});
      });
    }
  }

  // Turns a row p into −p R⁻¹, where R is the loaded covariance.
  NOINLINE void solve(Complex* p) const {
    for (int64_t j = 0; j < size; ++j) substitute(p, j);
    for (int64_t i = size - 1; i >= 0; --i) {
      const Complex* const a = row(i);
      const Complex tap = -p[i] * a[i].re;
      p[i] = tap;
      for (int64_t j = 0; j < i; ++j) p[j] = plus_product(p[j], tap, a[j]);
    }
  }

  // Calls body(size, first) on groups of frames, as in_groups does.
  template <class Body>
  INLINE void each_group_of_frames(const Body& body) const {
    each_range(1, 1, 1, n_frames, [&](int, int, int, Range frames) {
      in_groups<kSums>(frames.begin, frames.end, body);
    });
  }

  // Sets N frames from t on to those of `base` plus the channels from `first` to `end`, filtered.
  template <int N>
  NOINLINE void filter_frames(const Complex* filter, int first, int end, int t, const Complex* base,
                              Complex* to) const {
    Complex sums[N];
    UNROLL for (int g = 0; g < N; ++g) sums[g] = base[t + g];
    for (int c = first; c < end; ++c) {
      const Complex* x = channel(c) + t - job.delay;
      for (int tap = 0; tap < n_taps; ++tap, --x) {
        const Complex factor = in_register(filter[tap * n_inputs + c]);
        UNROLL for (int g = 0; g < N; ++g) {
          sums[g] = plus_product(sums[g], factor, in_register(x[g]));
        }
      }
    }
    UNROLL for (int g = 0; g < N; ++g) to[t + g] = sums[g];
  }

  // Adds the channels from `first` to `end`, filtered.
  NOINLINE void add_filtered(const Complex* filter, int first, int end, Complex* to) const {
    each_group_of_frames([&](auto group, int t) {
      filter_frames<decltype(group){}>(filter, first, end, t, to, to);
    });
  }

  // A few frames serve all targets while they are in the first-level cache.
  NOINLINE void find_residuals() const {
    each_group_of_frames([&](auto group, int t) {
      for (int k = 0; k < n_targets; ++k)
        filter_frames<decltype(group){}>(filter(k), 0, n_inputs, t, target(k), result(k));
    });
  }

  // Each input plus its terms of the fit, and after them the residual.
  NOINLINE void find_parts() const {
    Complex* const residual = result(n_inputs);
    each(n_frames, [&](int64_t t) { residual[t] = target(0)[t]; });
    for (int c = 0; c < n_inputs; ++c) {
      Complex *const y = result(c), *const x = channel(c);
      set_to_zero(y, n_frames);
      add_filtered(filter(0), c, c + 1, y);
      each(n_frames, [&](int64_t t) { residual[t] = residual[t] + y[t], y[t] = x[t] - y[t]; });
    }
  }

  INLINE Lanes part_power(int c, int64_t t) const { return norm(result(c)[t]) + kNegligible; }

  INLINE Lanes per_total_power(int64_t t) const {
    Lanes total = {};
    for (int c = 0; c < n_inputs; ++c) total += part_power(c, t);
    return 1 / total;
  }

  // Gives each part some of the residual, in proportion to its power.
  NOINLINE void share_residual() const {
    const float gain = job.residual_gain;
    each(n_frames, [&](int64_t t) {
      const Complex residual = result(n_inputs)[t] * (gain * per_total_power(t));
      for (int c = 0; c < n_inputs; ++c) result(c)[t] = result(c)[t] + residual * part_power(c, t);
    });
  }
};

}  // namespace
