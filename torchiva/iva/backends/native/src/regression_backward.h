// The backward pass of regression.h. A tile is fitted again, and its passes are then undone.
//
// A pass has weights w, the loaded covariance R, filters F and the residual r = y + F x. Given the
// gradients r̄ and F̄, let H = −(F̄ + Σ r̄ xᴴ) R⁻¹, u = H x and e = r̄ + w u. Then
//
//   ȳ = e,   x̄ = Fᴴ e + Hᴴ w r,   w̄ = Re uᴴ r,   and the load's gradient is Re tr Hᴴ F.
//
// So R's own gradient, a matrix for each bin, is never formed.
#pragma once

#include "regression.h"

namespace {

class TileRegressionBackward : TileRegression {
 public:
  TileRegressionBackward(const Batch& batch, const Regression& job, int64_t item, Arena& arena)
      : TileRegression(batch, job, item, arena), last(pass), earlier(arena) {
    for (int64_t p = 1; p < job.n_iter; ++p) take_pass(arena, n_targets);
    grad_data = arena.take<Complex>(batch.n_mics * batch.n_frames);
    grad_results = arena.take<Complex>(batch.n_mics * stride);
    all_h = arena.take<Complex>(n_targets * n_inputs * job.most_taps);
    u = arena.take<Complex>(batch.n_frames);
    weighted = arena.take<Complex>(stride) + margin;
    grad_weights = arena.take<Lanes>(batch.n_frames + 2) + 1;
    grad_side = arena.take<Lanes>(batch.n_frames);
  }

  void run(int64_t tile, const Fit& grad, const Strided& to_mixture, const Strided& to_side) {
    read(tile);
    for (int64_t p = 0; p < n_passes; ++p) {
      fit(go_to(p));
      job.split&& p + 1 == n_passes ? find_parts() : find_residuals();
    }
    set_to_zero(grad_data, batch.n_mics * batch.n_frames);
    set_to_zero(grad_side, batch.n_frames);
    for (int c = 0; c < batch.n_mics; ++c) clear_margins(grad_result(c));
    clear_margins(weighted);
    for (int c = 0; c < n_results(); ++c) {
      read_frames(window(grad.result, 2, tile), c, 0, n_frames, grad_result(c));
    }
    if (job.split) undo_split();
    for (int64_t p = n_passes - 1; p >= 0; --p) {
      const Pass* const before = go_to(p);
      const bool is_last = p + 1 == n_passes;
      undo_fit(is_last && job.split, is_last ? window(grad.filters, 2, tile) : Window{});
      if (job.n_iter) undo_weights(before);
    }
    for (int c = 0; c < batch.n_mics; ++c) write(grad_channel(c), to_mixture, tile, c);
    if (!to_side.data) return;
    const Window to = window(to_side, 1, tile);  // Contiguous along its bins.
    each(batch.n_frames, [&](int64_t t) { store(to.at(0, t), grad_side[t] * peak, to.n_bins); });
  }

 private:
  const Pass last;
  const Arena earlier;  // Where the other passes lie.
  Pass previous;
  // The data have a peak of one. Gradients are not scaled to match, which could overflow.
  Complex *grad_data, *grad_results, *all_h, *u, *weighted;
  Lanes *grad_weights, *grad_side;

  Complex* grad_channel(int c) const { return grad_data + c * batch.n_frames; }
  Complex* grad_result(int c) const { return grad_results + c * stride + margin; }
  Complex* h(int k) const { return all_h + k * size; }

  // Makes pass p the present one, and returns the one before it.
  const Pass* go_to(int64_t p) {
    choose_taps(p);
    Arena arena = earlier;
    for (int64_t skipped = 0; skipped < p; ++skipped) previous = take_pass(arena, n_targets);
    pass = p + 1 == n_passes ? last : take_pass(arena, n_targets);
    return p ? &previous : nullptr;
  }

  static INLINE Lanes real_inner(Complex a, Complex b) { return a.re * b.re + a.im * b.im; }

  // Leaves for each input the gradient of its terms of F x, and after them the residual's.
  NOINLINE void undo_split() const {
    const Lanes gain = splat(job.residual_gain);
    each(n_frames, [&](int64_t t) {
      const Lanes per_total = per_total_power(t);
      const Complex residual = result(n_inputs)[t] * (gain * per_total);
      Complex mean = {};
      for (int c = 0; c < n_inputs; ++c) {
        mean = mean + grad_result(c)[t] * (part_power(c, t) * per_total);
      }
      for (int c = 0; c < n_inputs; ++c) {
        Complex& grad = grad_result(c)[t];
        const Complex of_part = grad + result(c)[t] * (2 * real_inner(grad - mean, residual));
        grad_channel(c)[t] = of_part, grad = mean * gain - of_part;
      }
      grad_result(n_inputs)[t] = mean * gain;
    });
  }

  // From the results' gradients to those of the data and the weights.
  NOINLINE void undo_fit(bool split, const Window grad_filters) const {
    const Lanes* const w = weights();
    Lanes grad_load = {};
    set_to_zero(grad_weights - 1, n_frames + 2);
    find_h(split, grad_filters);
    for (int k = 0; k < n_targets; ++k) {
      grad_load += dot(h(k), filter(k), size).re;
      set_to_zero(u, n_frames);
      add_filtered(h(k), 0, n_inputs, u);

      const int own = split ? n_inputs : k;
      const Complex* const residual = result(own);
      each(n_frames, [&](int64_t t) {
        grad_weights[t] += real_inner(u[t], residual[t]);
        weighted[t] = residual[t] * w[t];
      });
      for (int c = split ? 0 : k; c <= own; ++c) {
        Complex* const e = grad_result(c);
        each(n_frames, [&](int64_t t) { e[t] = e[t] + u[t] * w[t]; });
      }
      add_frames(grad_result(own), grad_channel(target_channel(k)));
      for (int c = 0; c < n_inputs; ++c) add_transposed(k, grad_result(split ? c : k), c);
    }
    undo_loading(grad_load * load_per_trace);
  }

  NOINLINE void find_h(bool split, const Window grad_filters) const {
    set_to_zero(all_h, n_targets * size);
    if (grad_filters.data) {
      for (int k = 0; k < n_targets; ++k) read_frames(grad_filters, k, 0, size, h(k));
      const Lanes gain = peak > kSilence ? 1 / peak : Lanes{};
      each(n_targets * size, [&](int64_t i) { all_h[i] = all_h[i] * gain; });
    }
    for (int64_t first = 0; first < n_frames; first += kChunk) {
      const Range chunk = {first, lesser(first + kChunk, n_frames)};
      each_range(1, n_targets, n_inputs, n_taps, [&](int, int k, int c, Range taps) {
        add_cross_covariances(grad_result(split ? c : k) + first, c, taps, chunk, h(k));
      });
    }
    each(n_targets, [&](int k) { solve(h(k)); });
  }

  void add_frames(const Complex* from, Complex* to) const {
    each(n_frames, [&](int64_t t) { to[t] = to[t] + from[t]; });
  }

  // Adds Fᴴ e + Hᴴ w r to input c's gradient.
  NOINLINE void add_transposed(int k, const Complex* e, int c) const {
    Complex* const to = grad_channel(c);
    each_group_of_frames([&](auto group, int t) {
      constexpr int n = decltype(group){};
      Complex sums[n];
      UNROLL for (int g = 0; g < n; ++g) sums[g] = to[t + g];
      for (int term = 0; term < 2; ++term) {
        const Complex *const taps = (term ? h(k) : filter(k)) + c, *y = term ? weighted : e;
        y += t + job.delay;
        for (int tap = 0; tap < n_taps; ++tap, ++y) {
          const Complex factor = in_register(taps[tap * n_inputs]);
          UNROLL for (int g = 0; g < n; ++g) {
            sums[g] = plus_times_conj(sums[g], in_register(y[g]), factor);
          }
        }
      }
      UNROLL for (int g = 0; g < n; ++g) to[t + g] = sums[g];
    });
  }

  // The trace is Σ w |x|² over all regressors.
  NOINLINE void undo_loading(Lanes grad_trace) const {
    each(n_frames, [&](int64_t t) {
      Lanes weight = {}, energy = {};
      for (int tap = 0; tap < n_taps; ++tap) weight += weights()[t + job.delay + tap];
      weight *= 2 * grad_trace;
      for (int c = 0; c < n_inputs; ++c) {
        grad_channel(c)[t] = grad_channel(c)[t] + channel(c)[t] * weight;
        energy += norm(channel(c)[t]);
      }
      power[t] = energy;
    });
    each(n_frames, [&](int64_t t) {
      Lanes energy = {};
      for (int tap = 0; tap < n_taps; ++tap) energy += power[t - job.delay - tap];
      grad_weights[t] += grad_trace * energy;
    });
  }

  // From the weights' gradient to those of `side` and of the residuals `before`.
  NOINLINE void undo_weights(const Pass* before) const {
    const Lanes *const w = weights(), per_mean = find_power(before);
    Lanes* const grad = grad_weights;
    each(n_frames, [&](int64_t t) { grad[t] *= -w[t] * w[t]; });
    // Smoothing is its own transpose.
    Lanes through_mean =
        sum_over(n_frames, [&](int64_t t) { return smoothed(grad, t) * (power[t] * per_mean); });
    through_mean /= float(greater(n_frames, 1));
    each(n_frames, [&](int64_t t) {
      Lanes grad_power = (smoothed(grad, t) - through_mean) * per_mean;
      if (job.side.data) {
        grad_side[t] += job.side_is_power ? grad_power : grad_power * residual_power(before, t);
        grad_power = job.side_is_power ? Lanes{} : grad_power * side[t];
      }
      for (int k = 0; k < n_targets; ++k) {
        grad_result(k)[t] = left_of(k, before)[t] * (2 * grad_power);
      }
    });
    if (before) return;
    for (int k = 0; k < n_targets; ++k) add_frames(grad_result(k), grad_channel(target_channel(k)));
  }
};

}  // namespace
