// The kernels of one iteration: from the partial sums of the covariances to the next W, and back.
#pragma once

#include "views.h"

namespace {

// An update's rule, and the partial sums that `covariances` made of its weights and its slope.
struct UpdateViews {
  Reals weighted, sloped;
  Rule rule, then;
  const uint8_t* settled;
  int64_t normalize;

  INLINE Rule rule_for(const Thread& thread) const {
    return settled && read(settled + thread.item) ? then : rule;
  }

  // Source k's shape and shift, given its row of W.
  INLINE void gather(const Thread& thread, int k, const Complex* row, Covariances<Mics>& v) const {
    v.shape[k] = thread.hermitian(weighted, k, thread.per_frame());
    if (rule != kFixedPoint) return;
    v.shift[k] = thread.total(weighted, k, kEntries) * thread.per_frame();
    if (!sloped.data) return;
    Complex pull[MICS];
    multiply(Mics{}, MICS, row, thread.hermitian(sloped, k, thread.per_frame()), pull);
    v.shift[k] += inner(Mics{}, pull, row).re;
  }
};

// What the threads of one bin work on together. Each makes this from the pool's first slots, so
// all have the same matrices. The scalars are each thread's own.
struct SharedBin : Covariances<Mics> {
  static constexpr int kSlots = 2 * MICS + 2;
  Cholesky<Mics> factors[MICS];
  Square w, dead;

  INLINE const Cholesky<Mics>& factor(Mics, int k) const { return factors[k]; }
};

// Calls body(thread, bin) for the first `count` sources of each of the block's bins, and waits.
// Those threads divide the rest of the pool among them.
template <class Body>
INLINE void each_source(const Extent& extent, int count, const Body& body) {
  each(count * kWarp, [&](int index) {
    const int64_t n_tiles = divide_up(extent.n_bins, kWarp);
    const int64_t task = block_index() / n_tiles * extent.n_src + index / kWarp;
    const int64_t tile = task * n_tiles + block_index() % n_tiles;
    const Thread thread(extent, 1, extent.n_src, tile * kWarp + index % kWarp);
    if (!thread.has_bin) return;
    Slots::own().open(extent.pool);
    SharedBin bin;
    const int share = (extent.pool.n_slots - SharedBin::kSlots) / count;
    Slots::own().keep_to(SharedBin::kSlots + thread.channel * share, share);
    body(thread, bin);
  });
}

}  // namespace

// A block has a warp's worth of bins, and a warp for each source. Only the part of a rule in which
// the sources depend on each other is left to the first warp.
KERNEL(update, Extent extent, WhiteningViews views, Complexes demixing, UpdateViews job,
       Complexes result) {
  SHARED float traces[MICS][kWarp], sizes[MICS][kWarp], shifts[MICS][kWarp];
  const int n = extent.n_src;
  each_source(extent, n, [&](const Thread& thread, SharedBin& bin) {
    const int k = thread.channel, lane = thread.bin % kWarp;
    thread.read_row(demixing, k, bin.w[k]);
    if (job.rule_for(thread) == kKeep) return;
    for (int i = k; thread.has_dead(views) && i < MICS; i += n)
      thread.read_row(views.dead, i, bin.dead[i]);
    bin.shift[k] = 0;
    job.gather(thread, k, bin.w[k], bin);
    traces[k][lane] = trace(Mics{}, bin.shape[k]), shifts[k][lane] = bin.shift[k];
  });
  each_source(extent, n, [&](const Thread& thread, SharedBin& bin) {
    const int k = thread.channel, lane = thread.bin % kWarp;
    const Rule rule = job.rule_for(thread);
    if (rule == kKeep) return;
    float all_traces[MICS];
    for (int i = 0; i < n; ++i) all_traces[i] = traces[i][lane];
    regularise_source(Mics{}, n, k, rule, thread.has_dead(views), bin.dead, all_traces, bin);
    sizes[k][lane] = bin.size[k];
    if (rule == kIp || rule == kIp2) bin.factors[k] = Cholesky<Mics>(Mics{}, bin.shape[k]);
    if (rule == kEvd) {
      Square rows;
      smallest_eigenrows(Mics{}, 1, &bin.shape[k], rows);
      copy(Mics{}, rows[0], bin.w[k]);
    }
  });
  each_source(extent, 1, [&](const Thread& thread, SharedBin& bin) {
    const int lane = thread.bin % kWarp;
    const Rule rule = job.rule_for(thread);
    if (rule == kKeep) return;
    if (rule == kEvd) return make_unitary(Mics{}, n, bin.w);
    for (int k = 0; k < n; ++k) bin.size[k] = sizes[k][lane], bin.shift[k] = shifts[k][lane];
    apply_rule(Mics{}, n, rule, bin, bin.w);
  });
  each_source(extent, n, [&](const Thread& thread, SharedBin& bin) {
    const int k = thread.channel;
    if (job.normalize && job.rule_for(thread) != kKeep) normalise(Mics{}, bin.w[k]);
    for (int j = 0; j < MICS; ++j) thread.set(result, k, j, bin.w[k][j]);
  });
}

// Writes W's gradient, and the forms that give those of the weights and of the slope.
KERNEL(update_backward, Extent extent, WhiteningViews views, Complexes demixing, UpdateViews job,
       Complexes grad_result, Complexes grad_demixing, Reals forms, Reals slope_forms) {
  const BinThread thread(extent);
  if (!thread.has_bin) return;
  const int n = extent.n_src;
  const Square w = thread.matrix(demixing, n);
  Whitening<Mics> whitening;
  Covariances<Mics> v;
  RuleGradients<Mics> grad;
  grad.w = thread.matrix(grad_result, n);
  thread.read_dead(views, whitening);
  for (int k = 0; k < n; ++k) job.gather(thread, k, w[k], v);
  iterate_adjoint(Mics{}, n, job.rule_for(thread), job.normalize, whitening, v, w, grad);
  for (int k = 0; k < n; ++k) {
    const float grad_shift = grad.shift[k] * thread.per_frame();
    pack_form(Mics{}, grad.shape[k], thread.per_frame(), grad_shift, thread.form(forms, k));
    if (!job.sloped.data) continue;
    add_power_gradient(Mics{}, w[k], thread.hermitian(job.sloped, k, thread.per_frame()),
                       grad.shift[k], grad.w[k]);
    pack_power_form(Mics{}, w[k], grad_shift, thread.form(slope_forms, k));
  }
  thread.write(grad_demixing, grad.w, n);
}
