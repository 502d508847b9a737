// Plane rotations, and what one-sided Jacobi sweeps give: singular values and eigenvectors.
#pragma once

#include "matrix.h"

namespace {

// The smallest rotation of two rows that diagonalises [first, coupling; coupling*, second].
struct Rotation {
  Lanes cosine;
  Complex sine;
  Mask descending;  // Where the first row ends up with the larger eigenvalue.

  Rotation() = default;
  INLINE Rotation(Lanes first, Lanes second, Complex coupling) {
    const Lanes half_gap = 0.5f * (first - second), strength = norm(coupling);
    const Lanes major = sqrt(half_gap * half_gap + strength) + abs(half_gap) + 1e-15f;
    const Lanes factor = inverse_sqrt(major * major + strength);
    descending = half_gap > 0;
    cosine = major * factor;
    sine = coupling * (descending ? factor : -factor);
  }

  template <class Mics>
  INLINE void apply(Mics m, Complex* a, Complex* b) const {
    UNROLL for (int j = 0; j < m.count; ++j) {
      const Complex x = a[j], y = b[j];
      a[j] = plus_product(x * cosine, sine, y);
      b[j] = plus_product(y * cosine, -conj(sine), x);
    }
  }
};

template <class Mics>
INLINE void swap_where(Mics m, Mask mask, Complex* a, Complex* b) {
  for (int j = 0; j < m; ++j) {
    const Complex x = a[j], y = b[j];
    a[j] = where(mask, y, x);
    b[j] = where(mask, x, y);
  }
}

// Rotates so that row a takes the smaller eigenvalue.
template <class Mics>
NOINLINE void rotate_ascending(Mics m, const Rotation& rotation, Complex* a, Complex* b) {
  rotation.apply(m, a, b);
  swap_where(m, rotation.descending, a, b);
}

// The inverse of rotate_ascending.
template <class Mics>
NOINLINE void rotate_back(Mics m, Rotation rotation, Complex* a, Complex* b) {
  swap_where(m, rotation.descending, a, b);
  rotation.sine = -rotation.sine;
  rotation.apply(m, a, b);
}

// A = turnsᴴ × rows, where `turns` is unitary and the rows are orthogonal. A Aᴴ is never
// formed: on real audio A is too close to singular for that.
template <class Mics>
struct OrthogonalRows {
  // The rows are scaled to this norm in all, so that products of small energies stay normal.
  static constexpr float kNorm = 1e6f;
  static constexpr float kNegligibleEnergy = 1e-8f;
  static constexpr int kMostSweeps = 24;

  Matrix<Mics> rows, turns;
  Lanes energies[Mics::kMost];
  Lanes magnification;

  NOINLINE OrthogonalRows(Mics m, int n, const Matrix<Mics>& matrix, float tolerance)
      : turns(identity(m)) {
    magnification = kNorm * inverse_sqrt(energy(m, n, matrix));
    for (int i = 0; i < n; ++i) {
      for (int j = 0; j < m; ++j) rows[i][j] = matrix[i][j] * magnification;
      energies[i] = energy(m, rows[i]);
    }
    for (int count = 0; count < kMostSweeps && sweep(m, n, tolerance); ++count) continue;
  }

 private:
  // Returns whether the cosine between any two rows was still above the tolerance.
  INLINE bool sweep(Mics m, int n, float tolerance) {
    bool rotated = false;
    // Pairs with the same sum share no row, so the processor can overlap their rotations.
    for (int sum = 1; sum < 2 * n - 2; ++sum) {
      for (int a = greater(0, sum - n + 1), b = sum - a; a < b; ++a, --b) {
        const Complex overlap = inner(m, rows[a], rows[b]);
        const Mask oblique = norm(overlap) > tolerance * tolerance * energies[a] * energies[b];
        if (!any(oblique & (min(energies[a], energies[b]) > kNegligibleEnergy))) continue;
        const Rotation rotation(energies[a], energies[b], overlap);
        rotation.apply(m, rows[a], rows[b]);
        rotation.apply(m, turns[a], turns[b]);
        energies[a] = energy(m, rows[a]);
        energies[b] = energy(m, rows[b]);
        rotated = true;
      }
    }
    return rotated;
  }
};

// Of a positive semidefinite matrix: ascending eigenvalues, and conjugated eigenvectors as rows.
template <class Mics>
NOINLINE void eigenrows(Mics m, const Matrix<Mics>& hermitian, Lanes* values, Matrix<Mics>& rows) {
  const OrthogonalRows<Mics> parts(m, m, hermitian, 1e-6f);
  rows = parts.turns;
  for (int i = 0; i < m; ++i) {
    values[i] = sqrt(parts.energies[i]) / parts.magnification;
    for (int j = i; j > 0; --j) {
      const Lanes left = values[j - 1], right = values[j];
      swap_where(m, left > right, rows[j - 1], rows[j]);
      values[j - 1] = min(left, right);
      values[j] = max(right, left);
    }
  }
}

}  // namespace
