// The update rules, as in updates.py. Each improves the n rows of W in place.
#pragma once

#include "eigenvector.h"
#include "polar.h"

namespace {

// Each source's weighted covariance: V[k] = size[k] * shape[k], where the shape has unit trace.
template <class Mics>
struct Covariances {
  Matrix<Mics> shape[Mics::kMost];
  Lanes size[Mics::kMost];
  Lanes shift[Mics::kMost];  // E[G′ + |y|² G″], for the fixed-point rule alone.

  // Rules that call this take any `V` like this structure. A GPU's has its factors ready.
  INLINE Cholesky<Mics> factor(Mics m, int k) const { return {m, shape[k]}; }
};

template <class Mics>
void evd(Mics m, int n, const Covariances<Mics>& v, Matrix<Mics>& w) {
  smallest_eigenrows(m, n, v.shape, w);
  make_unitary(m, n, w);
}

// Rotates two orthonormal rows so that the first has the least a × contrast × aᴴ.
template <class Mics>
NOINLINE Rotation rotate_best(Mics m, const Matrix<Mics>& contrast, Complex* a, Complex* b) {
  Complex from_a[Mics::kMost], from_b[Mics::kMost];
  multiply(m, m, a, contrast, from_a);
  multiply(m, m, b, contrast, from_b);
  const Rotation rotation(inner(m, from_a, a).re, inner(m, from_b, b).re, inner(m, from_a, b));
  rotate_ascending(m, rotation, a, b);
  return rotation;
}

// V[a] - V[b], over the sum of their traces.
template <class Mics>
struct Contrast {
  Lanes share_a, share_b;
  Matrix<Mics> matrix;

  NOINLINE Contrast(Mics m, const Covariances<Mics>& v, int a, int b) {
    const Lanes total = v.size[a] + v.size[b];
    share_a = v.size[a] / total, share_b = v.size[b] / total;
    for (int i = 0; i < m; ++i) {
      for (int j = 0; j < m; ++j) {
        matrix[i][j] = v.shape[a][i][j] * share_a - v.shape[b][i][j] * share_b;
      }
    }
  }
};

// The part of w[k] × shape that lies outside W's rows. Returns where that is more than noise.
template <class Mics>
NOINLINE Mask steepest_outside(Mics m, int n, const Matrix<Mics>& shape, const Matrix<Mics>& w,
                               int k, Complex* steepest) {
  multiply(m, m, w[k], shape, steepest);
  project_out(m, n, w, steepest);
  project_out(m, n, w, steepest);  // Once leaves rounding noise that normalising would magnify.
  return energy(m, steepest) > 1e-8f;
}

// Pairs row k with the steepest of the directions that no source holds.
template <class Mics>
NOINLINE void turn_outwards(Mics m, int n, const Matrix<Mics>& shape, Matrix<Mics>& w, int k) {
  Complex steepest[Mics::kMost], turned[Mics::kMost];
  const Mask moves = steepest_outside(m, n, shape, w, k, steepest);
  normalise(m, steepest);
  copy(m, w[k], turned);
  rotate_best(m, shape, turned, steepest);
  swap_where(m, moves, w[k], turned);
}

template <class Mics>
void pairwise(Mics m, int n, const Covariances<Mics>& v, Matrix<Mics>& w) {
  for (int a = 0; a < n; ++a) {
    for (int b = a + 1; b < n; ++b) rotate_best(m, Contrast<Mics>(m, v, a, b).matrix, w[a], w[b]);
  }
  for (int k = 0; n < m && k < n; ++k) turn_outwards(m, n, v.shape[k], w, k);
}

// Row k becomes w[k] (shift[k] - V[k]), over a common scale, which is returned.
template <class Mics>
NOINLINE Lanes newton_step(Mics m, int n, const Covariances<Mics>& v, Matrix<Mics>& w) {
  Lanes largest = {};
  for (int k = 0; k < n; ++k) largest = max(largest, max(v.size[k], abs(v.shift[k])));
  for (int k = 0; k < n; ++k) {
    Complex pull[Mics::kMost];
    multiply(m, m, w[k], v.shape[k], pull);
    const Lanes keep = v.shift[k] / largest, share = v.size[k] / largest;
    for (int j = 0; j < m; ++j) w[k][j] = w[k][j] * keep - pull[j] * share;
  }
  return largest;
}

template <class Mics>
void fixed_point(Mics m, int n, const Covariances<Mics>& v, Matrix<Mics>& w) {
  newton_step(m, n, v, w);
  make_unitary(m, n, w);
}

// Gram-Schmidt on the rows of W, taking the `count` rows from `first` on (round the ring) last.
// The basis then ends in the directions that the other rows leave free.
template <class Mics>
NOINLINE Matrix<Mics> basis_ending_in(Mics m, int n, const Matrix<Mics>& w, int first, int count) {
  if (count == m) return identity(m);
  Matrix<Mics> basis;
  for (int i = 0; i < n; ++i) {
    copy(m, w[(first + count + i) % n], basis[i]);
    project_out(m, i, basis, basis[i]);
    normalise(m, basis[i]);
  }
  return basis;
}

// row = half × L⁻¹, scaled to row × V × rowᴴ = 1.
template <class Mics>
NOINLINE void finish_projection(Mics m, const Cholesky<Mics>& factor, Lanes size, Complex* half,
                                Complex* row) {
  scale(m, half, inverse_sqrt(energy(m, half)) * inverse_sqrt(size));
  factor.solve(m, half, row);
}

template <class Mics, class V>
NOINLINE void project_one(Mics m, int n, const V& v, Matrix<Mics>& w, int k) {
  const Cholesky<Mics>& factor = v.factor(m, k);
  Complex half[Mics::kMost];
  factor.solve_adjoint(m, basis_ending_in(m, n, w, k, 1)[n - 1], half);
  finish_projection(m, factor, v.size[k], half, w[k]);
}

template <class Mics, class V>
void ip(Mics m, int n, const V& v, Matrix<Mics>& w) {
  for (int k = 0; k < n; ++k) project_one(m, n, v, w, k);
}

template <class Mics, class V>
NOINLINE void project_pair(Mics m, int n, const V& v, Matrix<Mics>& w, int a) {
  const int b = (a + 1) % n;
  const Matrix<Mics> basis = basis_ending_in(m, n, w, a, 2);
  const Cholesky<Mics>&factor_a = v.factor(m, a), &factor_b = v.factor(m, b);
  // The free plane as each source sees it: these rows' Gram matrices are the 2×2 pencil.
  Complex half_a[2][Mics::kMost], half_b[2][Mics::kMost];
  for (int i = 0; i < 2; ++i) {
    factor_a.solve_adjoint(m, basis[n - 2 + i], half_a[i]);
    factor_b.solve_adjoint(m, basis[n - 2 + i], half_b[i]);
    // Making b's rows orthonormal leaves an ordinary eigenproblem.
    if (i == 1) {
      const Complex overlap = -inner(m, half_b[1], half_b[0]);
      add_multiple(m, half_a[1], overlap, half_a[0]);
      add_multiple(m, half_b[1], overlap, half_b[0]);
    }
    const Lanes factor = inverse_sqrt(energy(m, half_b[i]));
    scale(m, half_a[i], factor);
    scale(m, half_b[i], factor);
  }
  const Rotation rotation(energy(m, half_a[0]), energy(m, half_a[1]),
                          inner(m, half_a[0], half_a[1]));
  rotate_ascending(m, rotation, half_a[0], half_a[1]);
  rotate_ascending(m, rotation, half_b[0], half_b[1]);
  finish_projection(m, factor_a, v.size[a], half_a[1], w[a]);
  finish_projection(m, factor_b, v.size[b], half_b[0], w[b]);
}

template <class Mics, class V>
void ip2(Mics m, int n, const V& v, Matrix<Mics>& w) {
  if (n > 1) {
    for (int a = 0; a < (n > 2 ? n : 1); ++a) project_pair(m, n, v, w, a);
    return;
  }
  smallest_eigenrows(m, 1, v.shape, w);
  Complex pull[Mics::kMost];
  multiply(m, m, w[0], v.shape[0], pull);
  scale(m, w[0], inverse_sqrt(max(inner(m, pull, w[0]).re, kEpsilon)) * inverse_sqrt(v.size[0]));
}

}  // namespace
