// One iteration on the small matrices: from the weighted covariances to the next W, and back.
#pragma once

#include "adjoints.h"
#include "api.h"
#include "factors.h"

namespace {

// Whether a live direction is left for source k, once each source before it has taken one.
template <class Mics>
INLINE Mask is_live(Mics m, int k, const Matrix<Mics>& dead) {
  return trace(m, dead) < float(m - k) - 0.5f;
}

// Takes V in shape k, and makes a covariance that is positive definite and in which dead
// directions are unattractive to live sources. reference.py explains their filling.
template <class Mics>
INLINE void regularise_source(Mics m, int n, int k, Rule rule, Mask has_dead,
                              const Matrix<Mics>& dead, const Lanes* traces, Covariances<Mics>& v) {
  Matrix<Mics>& shape = v.shape[k];
  const Lanes loading = traces[k] > 1e-30f ? 4 * kEpsilon * traces[k] : splat(1);
  if (any(has_dead)) {
    Lanes least = traces[0];
    for (int i = 1; i < n; ++i) least = min(traces[i], least);
    const Lanes most = rule == kEvd ? 2 * traces[k] : least;
    const Lanes lower = rule == kEvd ? splat(0) : 0.5f * least;
    add_multiple(m, m, shape, is_live(m, k, dead) ? most : lower, dead);
  }
  for (int i = 0; i < m; ++i) shape[i][i].re += loading;
  v.size[k] = trace(m, shape);
  scale(m, m, shape, 1 / v.size[k]);
}

template <class Mics>
NOINLINE void regularise(Mics m, int n, Rule rule, const Whitening<Mics>& whitening,
                         Covariances<Mics>& v, Lanes* traces) {
  for (int k = 0; k < n; ++k) traces[k] = trace(m, v.shape[k]);
  for (int k = 0; k < n; ++k)
    regularise_source(m, n, k, rule, whitening.has_dead, whitening.dead, traces, v);
}

// Turns the shapes' gradients into those of the V that regularise was given.
template <class Mics>
NOINLINE void regularise_adjoint(Mics m, int n, const Whitening<Mics>& whitening,
                                 const Covariances<Mics>& v, const Lanes* traces,
                                 Matrix<Mics>* grad) {
  for (int k = 0; k < n; ++k) scale(m, m, grad[k], 1 / v.size[k]);
  if (!any(whitening.has_dead)) return;
  Lanes least = traces[0], grad_least = {}, ties = {};
  for (int k = 0; k < n; ++k) {
    least = min(traces[k], least);
    // Under kEvd, no eigenvector depends on the filling, so this adds nothing.
    const Lanes share = is_live(m, k, whitening.dead) ? splat(1) : splat(0.5f);
    for (int i = 0; i < m; ++i) grad_least += share * inner(m, grad[k][i], whitening.dead[i]).re;
  }
  for (int k = 0; k < n; ++k) ties += traces[k] == least ? splat(1) : splat(0);
  for (int k = 0; k < n; ++k) {
    for (int i = 0; i < m; ++i)
      grad[k][i][i].re += traces[k] == least ? grad_least / ties : splat(0);
  }
}

// On regularised covariances.
template <class Mics, class V>
INLINE void apply_rule(Mics m, int n, Rule rule, const V& v, Matrix<Mics>& w) {
  if (rule == kEvd) evd(m, n, v, w);
  if (rule == kPairwise) pairwise(m, n, v, w);
  if (rule == kFixedPoint) fixed_point(m, n, v, w);
  if (rule == kIp) ip(m, n, v, w);
  if (rule == kIp2) ip2(m, n, v, w);
}

template <class Mics>
NOINLINE void iterate(Mics m, int n, Rule rule, bool normalize, const Whitening<Mics>& whitening,
                      Covariances<Mics>& v, Matrix<Mics>& w) {
  Lanes traces[Mics::kMost];
  regularise(m, n, rule, whitening, v, traces);
  apply_rule(m, n, rule, v, w);
  for (int k = 0; normalize && k < n; ++k) normalise(m, w[k]);
}

// `grad.w` comes in as the result's gradient. `grad.shape` leaves as that of each V.
// The unitary rules' rows are unit rows already, so `normalize` is nothing to them.
template <class Mics>
NOINLINE void iterate_adjoint(Mics m, int n, Rule rule, bool normalize,
                              const Whitening<Mics>& whitening, Covariances<Mics>& v,
                              Matrix<Mics> w, RuleGradients<Mics>& grad) {
  for (int k = 0; k < n; ++k) clear(m, m, grad.shape[k]), grad.shift[k] = Lanes{};
  if (rule == kKeep) return;
  Lanes traces[Mics::kMost];
  regularise(m, n, rule, whitening, v, traces);
  if (rule == kEvd) evd_adjoint(m, n, v, w, grad);
  if (rule == kPairwise) pairwise_adjoint(m, n, v, w, grad);
  if (rule == kFixedPoint) fixed_point_adjoint(m, n, v, w, grad);
  if (rule == kIp) ip_adjoint(m, n, v, normalize, w, grad);
  if (rule == kIp2) ip2_adjoint(m, n, v, normalize, w, grad);
  regularise_adjoint(m, n, whitening, v, traces, grad.shape);
}

// Adds the gradient of factor × row × hermitian × rowᴴ by the row.
template <class Mics>
NOINLINE void add_power_gradient(Mics m, const Complex* row, const Matrix<Mics>& hermitian,
                                 Lanes factor, Complex* grad) {
  Complex pull[Mics::kMost];
  multiply(m, m, row, hermitian, pull);
  add_multiple(m, grad, real(2 * factor), pull);
}

}  // namespace
