// The eigenvector of the smallest eigenvalue, without computing the others: Householder
// reflections, Laguerre's iteration for the eigenvalue, then inverse iteration.
#pragma once

#include "jacobi.h"

namespace {

// A Hermitian matrix with unit trace, reduced to a real tridiagonal one.
template <class Mics>
class Tridiagonal {
 public:
  INLINE void reduce(Mics m, const Matrix<Mics>& hermitian) {
    for (int i = 0; i < m; ++i) {
      for (int j = 0; j <= i; ++j) lower_[i][j] = hermitian[i][j];
    }
    for (int k = 0; k < m - 2; ++k) reflect(m, k);
    const Complex last = lower_[m - 1][m - 2];
    coupling_[m - 2] = sqrt(norm(last));
    phase_[m - 2] = -phase_of(last);
  }

  // No eigenvalue lies further than sqrt(M - 1) standard deviations below their mean.
  INLINE Lanes lower_bound(Mics m) const {
    const float size = m, mean = 1 / size;
    Lanes spread = {};
    for (int i = 0; i < m; ++i) spread += (diagonal(i) - mean) * (diagonal(i) - mean);
    for (int i = 0; i < m - 1; ++i) spread += 2 * coupling_[i] * coupling_[i];
    return max(mean - sqrt(spread * (1 - mean)), 0) - 8 * kEpsilon;
  }

  // From below the smallest eigenvalue, a step towards it that never passes it.
  // The sums of 1 / (λ - x) and of its square follow from the pivots of T - x I.
  INLINE Lanes laguerre_step(Mics m, Lanes x) const {
    Lanes least_pivot = diagonal(0) - x, inverse = 1 / least_pivot;
    Lanes term = inverse, square_term = inverse * inverse, sum = term, square_sum = square_term;
    UNROLL for (int i = 1; i < m.count; ++i) {
      const Lanes carried = coupling_[i - 1] * coupling_[i - 1] * inverse;
      const Lanes pivot = diagonal(i) - x - carried, curvature = term * term + square_term;
      least_pivot = min(least_pivot, pivot);
      inverse = 1 / pivot;
      term = (1 + carried * term) * inverse;
      square_term = term * term + carried * curvature * inverse;
      sum += term;
      square_sum += square_term;
    }
    // The excess over one keeps rounding errors from lengthening the step.
    const float size = m;
    const Lanes spread = max(1.000004f * size * square_sum - sum * sum, 0);
    const Lanes step = size / (sum + sqrt((size - 1) * spread));
    return ((least_pivot > 0) & (step > 0)) ? step : splat(0);
  }

  // The unit eigenvector whose eigenvalue is just above `shift`, conjugated.
  INLINE void eigenrow(Mics m, Lanes shift, Complex* row) const {
    Lanes real_vector[Mics::kMost];
    inverse_iteration(m, shift, real_vector);
    Complex vector[Mics::kMost], phase = real(splat(1));
    for (int i = 0; i < m; ++i) {
      vector[i] = phase * real_vector[i];
      if (i < m - 1) phase = phase * phase_[i];
    }
    for (int k = m - 3; k >= 0; --k) {
      Complex overlap = {};
      for (int i = k + 1; i < m; ++i)
        overlap = plus_product(overlap, vector[i], conj(lower_[i][k]));
      overlap = overlap * -weight_[k];
      for (int i = k + 1; i < m; ++i) vector[i] = plus_product(vector[i], overlap, lower_[i][k]);
    }
    for (int i = 0; i < m; ++i) row[i] = conj(vector[i]);
    normalise(m, row);
  }

 private:
  INLINE Lanes diagonal(int i) const { return lower_[i][i].re; }

  // Clears column k with I - weight v vᴴ, and keeps v in its place.
  INLINE void reflect(Mics m, int k) {
    Lanes column_energy = {};
    for (int i = k + 1; i < m; ++i) column_energy += norm(lower_[i][k]);
    Complex& head = lower_[k + 1][k];
    const Lanes length = sqrt(column_energy);
    const Lanes weight = 1 / (column_energy + length * sqrt(norm(head)));
    weight_[k] = column_energy > 1e-22f ? weight : splat(0);
    coupling_[k] = length;
    phase_[k] = phase_of(head);
    head = head + phase_[k] * length;

    Complex pull[Mics::kMost];
    Lanes along = {};
    for (int i = k + 1; i < m; ++i) {
      Complex sum = lower_[i][k] * diagonal(i);
      for (int j = k + 1; j < i; ++j) sum = plus_product(sum, lower_[i][j], lower_[j][k]);
      for (int j = i + 1; j < m; ++j) sum = plus_product(sum, conj(lower_[j][i]), lower_[j][k]);
      pull[i] = sum * weight_[k];
      along += (pull[i] * conj(lower_[i][k])).re;
    }
    along *= 0.5f * weight_[k];
    for (int i = k + 1; i < m; ++i) {
      pull[i] = lower_[i][k] * along - pull[i];
      for (int j = k + 1; j <= i; ++j) {
        const Complex half = plus_product(lower_[i][j], lower_[i][k], conj(pull[j]));
        lower_[i][j] = plus_product(half, pull[i], conj(lower_[j][k]));
      }
    }
  }

  // The off-diagonal is negative, so the eigenvector is positive: all ones is a safe start.
  INLINE void inverse_iteration(Mics m, Lanes shift, Lanes* vector) const {
    Lanes inverse[Mics::kMost], ratio[Mics::kMost], carried = {};
    for (int i = 0; i < m; ++i) {
      inverse[i] = 1 / max(diagonal(i) - shift - carried, kEpsilon / 4);
      vector[i] = splat(kEpsilon);
      if (i < m - 1) ratio[i] = coupling_[i] * inverse[i], carried = coupling_[i] * ratio[i];
    }
    for (int round = 0; round < 2; ++round) {
      for (int i = 1; i < m; ++i) vector[i] += ratio[i - 1] * vector[i - 1];
      vector[m - 1] *= inverse[m - 1];
      for (int i = m - 2; i >= 0; --i) {
        vector[i] = vector[i] * inverse[i] + ratio[i] * vector[i + 1];
      }
    }
  }

  Matrix<Mics> lower_;
  Lanes coupling_[Mics::kMost];  // Minus the off-diagonal.
  Complex phase_[Mics::kMost];   // What was divided out to make the off-diagonal real.
  Lanes weight_[Mics::kMost];
};

// Each step waits for a chain of divisions, so several matrices take turns. Threads do that anyway.
template <class Mics>
constexpr int kTakingTurns = kLanes > 1 && Mics::kMost <= 8 ? 4 : 1;

// smallest_eigenrows for the matrices from `first` on that take turns.
template <class Mics>
INLINE void iterate_to_eigenrows(Mics m, int first, int count, const Matrix<Mics>* matrices,
                                 Matrix<Mics>& rows) {
  constexpr int kMostSteps = 32;
  Tridiagonal<Mics> reduced[kTakingTurns<Mics>];
  Lanes bounds[kTakingTurns<Mics>];
  for (int k = 0; k < count; ++k) {
    reduced[k].reduce(m, matrices[first + k]);
    bounds[k] = reduced[k].lower_bound(m);
  }
  for (int round = 0; round < kMostSteps; ++round) {
    Lanes longest = {};
    for (int k = 0; k < count; ++k) {
      const Lanes step = reduced[k].laguerre_step(m, bounds[k]);
      bounds[k] += step;
      longest = max(longest, step);
    }
    if (!any(longest > 2e-6f)) break;
  }
  for (int k = 0; k < count; ++k) reduced[k].eigenrow(m, bounds[k] - 2 * kEpsilon, rows[first + k]);
}

// Row k becomes the conjugated smallest eigenvector of matrix k. The matrices are positive
// definite with unit trace.
template <class Mics>
NOINLINE void smallest_eigenrows(Mics m, int n, const Matrix<Mics>* matrices, Matrix<Mics>& rows) {
  if constexpr (Mics::kMost == 2) {
    for (int k = 0; k < n; ++k) {
      const Rotation turn(matrices[k][0][0].re, matrices[k][1][1].re, matrices[k][0][1]);
      rows[k][0] = where(turn.descending, -conj(turn.sine), real(turn.cosine));
      rows[k][1] = where(turn.descending, real(turn.cosine), turn.sine);
    }
  } else {
    for (int k = 0; k < n; k += kTakingTurns<Mics>) {
      iterate_to_eigenrows(m, k, lesser(kTakingTurns<Mics>, n - k), matrices, rows);
    }
  }
}

}  // namespace
