// Products of real matrices, in blocks that fill the registers.
#pragma once

#include "item.h"

namespace {

constexpr int kProductRows = 4;

// result(i, j) += Σ weight(i, k) × vector(k, j) for kProductRows rows i. A weight is a float or
// Lanes.
template <class Weight, class Vector, class Result>
INLINE void add_product(int depth, int n_columns, const Weight& weight, const Vector& vector,
                        const Result& result) {
  in_groups<kRegisters / 8 + kRegisters / 32>(0, n_columns, [&](auto size, int first) {
    constexpr int kColumns = size;
    Lanes block[kProductRows][kColumns];
    UNROLL for (int i = 0; i < kProductRows; ++i) {
      UNROLL for (int j = 0; j < kColumns; ++j) block[i][j] = result(i, first + j);
    }
    for (int k = 0; k < depth; ++k) {
      Lanes factors[kProductRows];
      UNROLL for (int i = 0; i < kProductRows; ++i) factors[i] = in_register(splat(weight(i, k)));
      UNROLL for (int j = 0; j < kColumns; ++j) {
        const Lanes entry = in_register(vector(k, first + j));
        UNROLL for (int i = 0; i < kProductRows; ++i) block[i][j] += entry * factors[i];
      }
    }
    UNROLL for (int i = 0; i < kProductRows; ++i) {
      UNROLL for (int j = 0; j < kColumns; ++j) result(i, first + j) = block[i][j];
    }
  });
}

// A real matrix whose rows are padded to whole vectors, and their number to whole products.
struct Rows {
  Lanes* data;
  int64_t count, length, width;  // Rows, floats in a row, and vectors in it.

  Rows(int64_t count, int64_t length, Arena& workspace)
      : count(count), length(length), width(divide_up(length, kLanes)) {
    data = workspace.take<Lanes>(divide_up(count, kProductRows) * kProductRows * width);
  }

  INLINE Lanes* operator[](int64_t row) const { return data + row * width; }
  INLINE Mask holds(int64_t vector) const {
    return first_lanes(lesser(kLanes, length - vector * kLanes));
  }
  INLINE Lanes load_row(const float* from, int64_t vector) const {
    return load(from + vector * kLanes, length - vector * kLanes);
  }
  INLINE void store_row(float* to, int64_t vector, Lanes value) const {
    store(to + vector * kLanes, value, length - vector * kLanes);
  }

  void clear() const {
    memset(data, 0, divide_up(count, kProductRows) * kProductRows * width * sizeof(Lanes));
  }

  INLINE float dot(int64_t row, const Lanes* other) const {
    Lanes sum = {};
    for (int64_t v = 0; v < width; ++v) sum += (*this)[row][v] * other[v];
    return sum_lanes(sum);
  }

  // Takes a row's mean out of it.
  void centre(int64_t row) const {
    Lanes sum = {};
    for (int64_t v = 0; v < width; ++v) sum += (*this)[row][v];
    const float mean = sum_lanes(sum) / length;
    for (int64_t v = 0; v < width; ++v)
      (*this)[row][v] = holds(v) ? (*this)[row][v] - mean : Lanes{};
  }

  // To the first `n_rows` rows, adds a × b or aᵀ × b, over `depth` rows of b.
  NOINLINE void add(int64_t n_rows, int64_t depth, const Rows& a, bool transposed,
                    const Rows& b) const {
    const int64_t across = transposed ? 1 : a.width * kLanes,
                  along = transposed ? a.width * kLanes : 1;
    add(n_rows, depth, (const float*)a.data, across, along, b.data, b.width, 1);
  }

  // Adds a × bᵀ, for as many rows of b as this has columns. `room` is as large as those.
  NOINLINE void add_products(const Rows& a, const Rows& b, Lanes* room) const {
    for (int64_t v = 0; v < width; ++v) {
      read_runs((float*)b[v * kLanes], b.width * kLanes, lesser(kLanes, length - v * kLanes),
                b.length, room + v * b.length);
    }
    add(count, a.length, (const float*)a.data, a.width * kLanes, 1, room, 1, b.length);
  }

 private:
  NOINLINE void add(int64_t n_rows, int64_t depth, const float* a, int64_t across, int64_t along,
                    const Lanes* b, int64_t b_row, int64_t b_column) const {
    for (int64_t first = 0; first < n_rows; first += kProductRows, a += kProductRows * across) {
      Lanes* const result = (*this)[first];
      add_product(
          depth, width, [=](int i, int64_t k) { return a[i * across + k * along]; },
          [=](int64_t k, int64_t j) { return b[k * b_row + j * b_column]; },
          [=, width = width](int i, int64_t j) -> Lanes& { return result[i * width + j]; });
    }
  }
};

}  // namespace
