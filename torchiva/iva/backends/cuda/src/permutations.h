// Permutation repair, as in repair.py. Patterns are (batch, sources, regions, frames).
#pragma once

#include "assignment.h"
#include "views.h"

namespace {

using Order = View<int64_t>;  // The row that each source takes, (batch, sources, bins, 1).

// The assignment with the highest sum of score(source, row).
template <class Score>
INLINE void assign(int n, float margin, int* rows, const Score& score) {
  float scores[kEntries];
  for (int i = 0; i < n * n; ++i) scores[i] = score(i / n, i % n);
  const Assignment<Mics> best(n, scores, margin);
  for (int k = 0; k < n; ++k) rows[k] = best.rows[k];
}

// Gives each source the value that its row had at `place`.
template <class Value, class Place>
INLINE void permute(int n, const int* rows, const Place& place) {
  Value before[MICS];
  for (int k = 0; k < n; ++k) before[k] = read(place(k));
  for (int k = 0; k < n; ++k) put(place(k), before[rows[k]]);
}

// Subtracts the mean of `count` values.
template <class Place>
INLINE void centre(int64_t count, const Place& place) {
  float mean = 0;
  for (int64_t i = 0; i < count; ++i) mean += read(place(i)) / count;
  for (int64_t i = 0; i < count; ++i) put(place(i), read(place(i)) - mean);
}

}  // namespace

// Each source's share of each bin's power. The data are white, so a row's norm is its mean.
KERNEL(find_shares, Extent extent, Complexes whitened, Complexes demixing, Reals shares) {
  const Thread thread(extent, extent.n_chunks);
  if (!thread.has_bin) return;
  Complex rows[MICS][MICS];
  UNROLL for (int k = 0; k < MICS; ++k) {
    thread.read_row(demixing, k, rows[k], k < extent.n_src ? MICS : 0);
    float energy = 0;
    UNROLL for (int j = 0; j < MICS; ++j) energy += norm(rows[k][j]);
    scale(Mics{}, rows[k], inverse_sqrt(energy));
  }
  for (int64_t t = thread.first; t < thread.valid_end(); ++t) {
    Complex z[MICS];
    thread.read_frame(whitened, t, z);
    float powers[MICS], total = kTiny;
    UNROLL for (int k = 0; k < MICS; ++k) total += powers[k] = norm(filtered(Mics{}, rows[k], z));
    UNROLL for (int k = 0; k < MICS; ++k) {
      if (k < extent.n_src) thread.set(shares, k, t, powers[k] / total);
    }
  }
}

KERNEL(pool_regions, Extent extent, RepairLayout layout, Reals shares, Reals patterns) {
  const Cell cell(extent, layout.n_regions, extent.n_frames);
  if (!cell.has_item || cell.column >= cell.n_valid) return;
  const int64_t n_bands = extent.n_bins / layout.band;
  float sum = 0;
  for (int64_t band = 0; band < n_bands; ++band) {
    const float weight = read(layout.pooling + cell.row * n_bands + band);
    for (int64_t i = 0; weight != 0 && i < layout.band; ++i)
      sum += weight * read(cell.at(shares, band * layout.band + i, cell.column));
  }
  put(cell.own(patterns), sum / layout.band);
}

// Reorders an item's patterns so that neighbours agree, then neighbouring pairs, and on. `wanted`
// gets those of the regions around each. `scratch` is (batch, sources, regions, sources).
KERNEL(match_regions, Extent extent, RepairLayout layout, Reals patterns, Reals scratch,
       Reals wanted) {
  const int64_t item = block_index(), n_frames = extent.valid_frames(item);
  const int n = extent.n_src, n_regions = layout.n_regions;
  const auto at = [&](int source, int region, int64_t t) {
    return patterns.at(item, source, region, t);
  };
  each(n_regions * n_frames, [&](int64_t i) {
    centre(n, [&](int source) { return at(source, i / n_frames, i % n_frames); });
  });
  each(n_regions * n,
       [&](int i) { centre(n_frames, [&](int64_t t) { return at(i % n, i / n, t); }); });

  for (int size = 1; size < n_regions; size *= 2) {
    const int n_pairs = n_regions / (2 * size);
    each(n_pairs * n * n, [&](int i) {
      const int pair = i / (n * n), source = i / n % n, row = i % n;
      float score = 0;
      for (int64_t t = 0; t < n_frames; ++t) {
        float lower = 0, upper = 0;
        for (int region = 2 * pair * size; region < (2 * pair + 1) * size; ++region)
          lower += read(at(source, region, t)), upper += read(at(row, region + size, t));
        score += lower * upper / n_frames;
      }
      put(scratch.at(item, source, pair, row), score);
    });
    each(n_pairs, [&](int pair) {
      int rows[MICS];
      assign(n, layout.margin, rows,
             [&](int source, int row) { return read(scratch.at(item, source, pair, row)); });
      for (int k = 0; k < n; ++k) put(scratch.at(item, k, pair, 0), float(rows[k]));
    });
    each(n_pairs * size * n_frames, [&](int64_t i) {
      const int upper = i / n_frames, pair = upper / size, region = upper + (pair + 1) * size;
      int rows[MICS];
      for (int k = 0; k < n; ++k) rows[k] = read(scratch.at(item, k, pair, 0));
      permute<float>(n, rows, [&](int source) { return at(source, region, i % n_frames); });
    });
  }

  each(n * n_regions * n_frames, [&](int64_t i) {
    const int source = i / n_frames / n_regions, region = i / n_frames % n_regions;
    float sum = 0;
    for (int other = 0; other < n_regions; ++other) {
      const float nearness = read(layout.nearness + region * n_regions + other);
      sum += nearness * read(at(source, other, i % n_frames));
    }
    put(wanted.at(item, source, region, i % n_frames), sum / n_frames);
  });
}

// Bins past the last whole band follow the one before.
KERNEL(match_bins, Extent extent, RepairLayout layout, Reals shares, Reals wanted, Order order) {
  const Thread thread(extent);
  if (!thread.has_bin) return;
  const int64_t bin = lesser(thread.bin, extent.n_bins / layout.band * layout.band - 1);
  const int64_t item = thread.item, region = read(layout.region + bin / layout.band);
  int rows[MICS];
  assign(extent.n_src, layout.margin, rows, [&](int source, int row) {
    float score = 0;
    for (int64_t t = 0; t < thread.n_valid; ++t)
      score += read(wanted.at(item, source, region, t)) * read(shares.at(item, row, bin, t));
    return score;
  });
  for (int k = 0; k < extent.n_src; ++k) thread.set(order, k, 0, int64_t(rows[k]));
}

// Numbers an item's sources as most of the speech range already had them.
KERNEL(renumber, Extent extent, RepairLayout layout, Order order) {
  const int64_t item = block_index(), n_bands = extent.n_bins / layout.band;
  int rows[MICS];
  assign(extent.n_src, layout.margin, rows, [&](int row, int source) {
    const double votes = block_sum(n_bands * layout.band, [&](int64_t bin) {
      const int64_t band = bin / layout.band, region = read(layout.region + band);
      const bool agrees = read(order.at(item, source, bin, 0)) == row;
      return agrees ? read(layout.pooling + region * n_bands + band) : 0;
    });
    return votes / (layout.n_regions * layout.band);
  });
  each(extent.n_bins, [&](int64_t bin) {
    permute<int64_t>(extent.n_src, rows, [&](int k) { return order.at(item, k, bin, 0); });
  });
}
