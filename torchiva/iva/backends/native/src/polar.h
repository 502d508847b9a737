// The nearest matrix with orthonormal rows, (W Wᴴ)^(-1/2) W: a closed form for 2×2, and otherwise
// weighted Halley steps (Nakatsukasa, Bai and Gygi), or one-sided Jacobi where W is too singular.
#pragma once

#include "jacobi.h"

namespace {

// Where row k is `missing` (and zero), makes it a unit row orthogonal to the others.
template <class Mics>
NOINLINE void complete_basis(Mics m, int n, Matrix<Mics>& basis, int k, Mask missing) {
  // Start from the axis that the other rows cover least.
  Lanes least = splat(2), axis = {};
  for (int j = 0; j < m; ++j) {
    Lanes covered = {};
    for (int i = 0; i < n; ++i) covered += norm(basis[i][j]);
    axis = covered < least ? splat(j) : axis;
    least = min(least, covered);
  }
  Complex row[Mics::kMost];
  for (int j = 0; j < m; ++j) row[j] = real(axis == splat(j) ? splat(1) : splat(0));
  project_out(m, n, basis, row);
  normalise(m, row);
  swap_where(m, missing, basis[k], row);
}

// W + e^(i arg det W) adj(W)ᴴ, scaled.
template <class Mics>
INLINE void make_unitary_2x2(Mics m, Matrix<Mics>& w) {
  const Complex phase = phase_of(w[0][0] * w[1][1] - w[0][1] * w[1][0]);
  w[0][0] = plus_product(w[0][0], phase, conj(w[1][1]));
  w[0][1] = plus_product(w[0][1], -phase, conj(w[1][0]));
  w[0][0].re = energy(m, w[0]) < kTiny ? splat(1) : w[0][0].re;
  normalise(m, w[0]);
  w[1][0] = -phase * conj(w[0][1]);
  w[1][1] = phase * conj(w[0][0]);
}

// By the singular value decomposition, which is slower but copes with a singular matrix.
template <class Mics>
NOINLINE void rotate_to_unitary(Mics m, int n, Matrix<Mics>& w) {
  OrthogonalRows<Mics> parts(m, n, w, 1e-3f);
  Mask missing[Mics::kMost];
  Lanes lengths[Mics::kMost];
  for (int k = 0; k < n; ++k) {
    missing[k] = parts.energies[k] <= parts.kNegligibleEnergy;
    lengths[k] = sqrt(max(parts.energies[k], parts.kNegligibleEnergy));
    scale(m, parts.rows[k], missing[k] ? splat(0) : 1 / lengths[k]);
  }
  // What overlap is left is removed to first order, which is cheaper than another sweep.
  // Of two rows, the shorter one gives way more.
  for (int a = 0; a < n; ++a) {
    for (int b = a + 1; b < n; ++b) {
      const Complex overlap = inner(m, parts.rows[a], parts.rows[b]);
      const Complex share = overlap * (-1 / (lengths[a] + lengths[b]));
      add_multiple(m, parts.rows[a], share * lengths[b], parts.rows[b]);
      add_multiple(m, parts.rows[b], conj(share) * lengths[a], parts.rows[a]);
    }
  }
  for (int k = 0; k < n; ++k) {
    if (any(missing[k])) complete_basis(m, n, parts.rows, k, missing[k]);
  }
  w = adjoint_product(m, n, n, parts.turns, parts.rows);
}

// The lower triangle of W Wᴴ. Returns the squared distance from the identity.
template <class Mics>
INLINE Lanes lower_gram(Mics m, int n, const Matrix<Mics>& w, Matrix<Mics>& gram) {
  Lanes distance = {};
  for (int i = 0; i < n; ++i) {
    Complex row[Mics::kMost];
    UNROLL for (int j = 0; j < m.count; ++j) row[j] = w[i][j];
    for (int k = 0; k < i; ++k) {
      gram[i][k] = inner(m, row, w[k]);
      distance += 2 * norm(gram[i][k]);
    }
    gram[i][i].re = energy(m, row);
    distance += (gram[i][i].re - 1) * (gram[i][i].re - 1);
  }
  return distance;
}

// A weighted Halley step (Nakatsukasa, Bai and Gygi) takes each singular value s to
// s (a + b s²) / (1 + c s²), with b = (a - 1)² / 4 and c = a + b - 1. It uses up W's `gram`.
template <class Mics>
NOINLINE void halley_step(Mics m, int n, float a, Matrix<Mics>& gram, Matrix<Mics>& w) {
  const float b = (a - 1) * (a - 1) / 4, shift = 1 / (a + b - 1);
  // Solves (gram + shift) X = W, as L D Lᴴ with unit L.
  Matrix<Mics> x;
  Lanes inverse_pivots[Mics::kMost];
  for (int i = 0; i < n; ++i) {
    Complex row[Mics::kMost], scaled[Mics::kMost];
    UNROLL for (int j = 0; j < m.count; ++j) row[j] = w[i][j];
    Lanes pivot = gram[i][i].re + shift;
    for (int k = 0; k < i; ++k) {
      Complex rest = gram[i][k];
      for (int j = 0; j < k; ++j) rest = plus_product(rest, -scaled[j], conj(gram[k][j]));
      scaled[k] = rest;
      gram[i][k] = rest * inverse_pivots[k];
      pivot -= norm(rest) * inverse_pivots[k];
      add_multiple(m, row, -gram[i][k], x[k]);
    }
    inverse_pivots[i] = 1 / pivot;
    UNROLL for (int j = 0; j < m.count; ++j) x[i][j] = row[j];
  }
  const Lanes direct = splat(b * shift), inverted = splat((a - b * shift) * shift);
  for (int i = n - 1; i >= 0; --i) {
    Complex row[Mics::kMost];
    UNROLL for (int j = 0; j < m.count; ++j) row[j] = x[i][j] * inverse_pivots[i];
    for (int k = n - 1; k > i; --k) add_multiple(m, row, -conj(gram[k][i]), x[k]);
    UNROLL for (int j = 0; j < m.count; ++j) x[i][j] = row[j],
                                             w[i][j] = w[i][j] * direct + row[j] * inverted;
  }
}

// Lifts the singular values to one, and returns whether all got there.
template <class Mics>
NOINLINE bool iterate_to_unitary(Mics m, int n, Matrix<Mics>& w) {
  // The best weights for singular values from 0.003 and from 0.35, and Halley's own. A round of the
  // first two gains a factor of 500. More in one step would bring the shift near rounding noise.
  constexpr float kFromLow = 121.2f, kFromMiddle = 5.4f, kFromNear = 3;
  Matrix<Mics> gram;
  scale(m, n, w, inverse_sqrt(energy(m, n, w)));
  lower_gram(m, n, w, gram);
  for (int round = 0; round < 3; ++round) {
    halley_step(m, n, kFromLow, gram, w);
    lower_gram(m, n, w, gram);
    halley_step(m, n, kFromMiddle, gram, w);
    if (any(lower_gram(m, n, w, gram) > 6e-4f * lesser(n, 8))) continue;
    halley_step(m, n, kFromNear, gram, w);
    return true;
  }
  return false;
}

// Replaces n rows by the nearest orthonormal ones. A singular matrix gets one of its answers.
template <class Mics>
NOINLINE void make_unitary(Mics m, int n, Matrix<Mics>& w) {
  if (Mics::kMost == 2 && n == 2) return make_unitary_2x2(m, w);
  if (Mics::kMost == 2 || n == 1 || !iterate_to_unitary(m, n, w)) rotate_to_unitary(m, n, w);
}

}  // namespace
