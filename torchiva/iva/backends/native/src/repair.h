// Permutation repair, as in repair.py. The shares of single bins are as large as the data, so
// they are made twice instead of being stored.
#pragma once

#include "assignment.h"
#include "product.h"
#include "schedule.h"

namespace {

// Leaves a chunk of a tile's shares of each bin's power in `shares`.
template <class Mics>
NOINLINE void find_shares(const Item<Mics>& item, int64_t tile, int n,
                          const PowerFactors<Mics>& factors, int64_t first, int count,
                          Lanes (*shares)[kChunk]) {
  factors.add(item, tile, n, first, count, {shares, false});
  for (int t = 0; t < count; ++t) {
    Lanes total = splat(1e-30f);
    for (int k = 0; k < n; ++k) total += max(shares[k][t], 0);
    const Lanes factor = 1 / total;
    for (int k = 0; k < n; ++k) shares[k][t] = max(shares[k][t], 0) * factor;
  }
}

// Finds the row that each source takes in each bin of one item.
template <class Mics>
class Repair {
 public:
  Repair(const Item<Mics>& item, int n, const RepairLayout& layout, Arena& workspace)
      : item_(item),
        n_(n),
        layout_(layout),
        n_bands_(item.batch.n_bins / layout.band),
        n_parts_(divide_up(item.batch.n_bins, kBandBins)),
        sums_(n * (n_parts_ + layout.n_regions), item.n_frames, workspace),
        patterns_(layout.n_regions * n, item.n_frames, workspace),
        wanted_(layout.n_regions * n, item.n_frames, workspace) {}

  // `w` has each tile's matrix, and `order` is the item's (bins, sources).
  NOINLINE void run(const Matrix<Mics>* w, const Workers<Mics>& workers, int64_t* order) {
    sums_.clear();
    workers.for_each_block(item_, [&](int64_t block, Scratch<Mics>& scratch) {
      sum_shares(item_.tiles_of(block), w, scratch);
    });
    pool_regions();
    for (int size = 1; size < layout_.n_regions; size *= 2) {
      for (int first = 0; first < layout_.n_regions; first += 2 * size) match_groups(first, size);
    }
    blend_regions();
    workers.for_each_block(item_, [&](int64_t block, Scratch<Mics>& scratch) {
      const Range tiles = item_.tiles_of(block);
      for (int64_t tile = tiles.begin; tile < tiles.end; ++tile)
        match_bins(tile, w[tile], scratch, order);
    });
    renumber(order);
  }

 private:
  // Neighbouring bins of one region, which count alike in its pattern.
  struct Run {
    Range bins;
    int64_t region, row;  // The row of its sums: regions only rise, so it is the run's own.
    float weight;

    Mask lanes(int64_t tile) const {
      return first_lanes(bins.end - tile * kLanes) & ~first_lanes(bins.begin - tile * kLanes);
    }
  };

  // Cuts `size` bins into runs. Those past the last whole band are in none.
  NOINLINE void for_each_run(int64_t first, int size, Callback<const Run&> body) const {
    const auto weight = [&](int64_t band) {
      return layout_.pooling[layout_.region[band] * n_bands_ + band] / layout_.band;
    };
    const int64_t end = lesser(first + size, n_bands_ * layout_.band);
    while (first < end) {
      const int64_t band = first / layout_.band, region = layout_.region[band];
      int64_t next = band + 1;
      while (next * layout_.band < end && layout_.region[next] == region &&
             weight(next) == weight(band))
        ++next;
      const Range bins = {first, lesser(next * layout_.band, end)};
      body({bins, region, first / kBandBins + region, weight(band)});
      first = bins.end;
    }
  }

  // The data are white, so unit rows give every source unit power in every bin.
  NOINLINE void set_factors(int64_t tile, Matrix<Mics> w, PowerFactors<Mics>& factors) const {
    for (int k = 0; k < n_; ++k) normalise(item_.m, w[k]);
    factors.set(item_, tile, n_, w);
  }

  NOINLINE void sum_shares(Range tiles, const Matrix<Mics>* w, Scratch<Mics>& scratch) const {
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile)
      set_factors(tile, w[tile], scratch.power_factors[tile - tiles.begin]);
    const auto sum_run = [&](const Run& run) {
      if (run.weight == 0) return;
      const auto add = [&](int64_t tile, int64_t first, int count, Values values) {
        const auto shares = scratch.weights;
        find_shares(item_, tile, n_, scratch.power_factors[tile - tiles.begin], first, count,
                    shares);
        const Mask lanes = run.lanes(tile);
        for (int k = 0; k < n_; ++k) {
          for (int t = 0; t < count; ++t)
            values.rows[k][t] = values(k, t) + (lanes ? shares[k][t] : Lanes{});
        }
      };
      sum_values(item_, {run.bins.begin / kLanes, divide_up(run.bins.end, kLanes)},
                 {add, n_, false}, 1, (float*)sums_[run.row * n_], sums_.width * kLanes, false);
    };
    for (int64_t bin = tiles.begin * kLanes; bin < tiles.end * kLanes; bin += kBandBins)
      for_each_run(bin, kBandBins, sum_run);
  }

  // result[to + k] += factor × rows[from + k], for each source k.
  NOINLINE void add_sources(const Rows& result, int64_t to, float factor, const Rows& rows,
                            int64_t from) const {
    for (int64_t v = 0; factor != 0 && v < n_ * rows.width; ++v)
      result[to][v] += factor * rows[from][v];
  }

  // Each region's mean shares, without their mean over sources and over frames.
  NOINLINE void pool_regions() const {
    patterns_.clear();
    for (int64_t part = 0; part < n_parts_; ++part) {
      for_each_run(part * kBandBins, kBandBins, [&](const Run& run) {
        add_sources(patterns_, run.region * n_, run.weight, sums_, run.row * n_);
      });
    }
    for (int64_t first = 0; first < patterns_.count; first += n_) {
      for (int64_t v = 0; v < patterns_.width; ++v) {
        Lanes mean = {};
        for (int k = 0; k < n_; ++k) mean += patterns_[first + k][v] * (1.0f / n_);
        for (int k = 0; k < n_; ++k) patterns_[first + k][v] -= mean;
      }
      for (int k = 0; k < n_; ++k) patterns_.centre(first + k);
    }
  }

  // Reorders the sources in a group of `size` regions to agree with the group before it.
  NOINLINE void match_groups(int first, int size) const {
    memset(wanted_.data, 0, 2 * n_ * wanted_.width * sizeof(Lanes));
    for (int i = 0; i < 2 * size; ++i)
      add_sources(wanted_, i / size * n_, 1, patterns_, (first + i) * n_);
    Lanes scores[Mics::kMost * Mics::kMost];
    for (int i = 0; i < n_ * n_; ++i)
      scores[i] = splat(wanted_.dot(i / n_, wanted_[n_ + i % n_]) * item_.per_frame());
    const Assignment<Mics> match(n_, scores, layout_.margin);
    const size_t row_bytes = wanted_.width * sizeof(Lanes);
    for (int region = first + size; region < first + 2 * size; ++region) {
      memcpy(wanted_.data, patterns_[region * n_], n_ * row_bytes);
      for (int k = 0; k < n_; ++k)
        memcpy(patterns_[region * n_ + k], wanted_[int(match.rows[k][0])], row_bytes);
    }
  }

  // What each region's bins should follow: the patterns of the regions around it.
  NOINLINE void blend_regions() const {
    wanted_.clear();
    const int count = layout_.n_regions;
    for (int i = 0; i < count * count; ++i)
      add_sources(wanted_, i / count * n_, layout_.nearness[i] * item_.per_frame(), patterns_,
                  i % count * n_);
  }

  NOINLINE void match_bins(int64_t tile, const Matrix<Mics>& w, Scratch<Mics>& scratch,
                           int64_t* order) const {
    Lanes* const scores = scratch.frame_forms[0];
    memset(scores, 0, n_ * n_ * sizeof(Lanes));
    set_factors(tile, w, scratch.power_factors[0]);
    for (int64_t first = 0; first < item_.n_frames; first += kChunk) {
      const int count = lesser(kChunk, item_.n_frames - first);
      find_shares(item_, tile, n_, scratch.power_factors[0], first, count, scratch.weights);
      for_each_run(tile * kLanes, kLanes, [&](const Run& run) {
        const Mask lanes = run.lanes(tile);
        for (int source = 0; source < n_; ++source) {
          const float* const pattern = (float*)wanted_[run.region * n_ + source] + first;
          in_groups<lesser(4, Mics::kMost)>(0, n_, [&](auto size, int row) {
            constexpr int kRows = size;
            Lanes sums[kRows] = {};
            for (int t = 0; t < count; ++t) {
              UNROLL for (int i = 0; i < kRows; ++i) sums[i] +=
                  pattern[t] * scratch.weights[row + i][t];
            }
            UNROLL for (int i = 0; i < kRows; ++i) scores[source * n_ + row + i] +=
                lanes ? sums[i] : Lanes{};
          });
        }
      });
    }
    const Assignment<Mics> match(n_, scores, layout_.margin);
    for (int i = 0; i < item_.bins_in(tile); ++i) {
      for (int k = 0; k < n_; ++k) order[(tile * kLanes + i) * n_ + k] = match.rows[k][i];
    }
  }

  // Numbers the sources as most of the speech range already had them. Bins past the last whole
  // band follow the one before.
  NOINLINE void renumber(int64_t* order) const {
    Lanes votes[Mics::kMost * Mics::kMost] = {};
    for (int64_t band = 0; band < n_bands_; ++band) {
      const float weight = layout_.pooling[layout_.region[band] * n_bands_ + band] /
                           (layout_.n_regions * layout_.band);
      for (int64_t bin = band * layout_.band; bin < (band + 1) * layout_.band; ++bin) {
        for (int k = 0; k < n_; ++k) votes[order[bin * n_ + k] * n_ + k] += weight;
      }
    }
    const Assignment<Mics> numbering(n_, votes, layout_.margin);
    int64_t before[Mics::kMost] = {};
    for (int64_t bin = 0; bin < item_.batch.n_bins; ++bin, order += n_) {
      for (int k = 0; bin < n_bands_ * layout_.band && k < n_; ++k) before[k] = order[k];
      for (int k = 0; k < n_; ++k) order[k] = before[int(numbering.rows[k][0])];
    }
  }

  const Item<Mics>& item_;
  int n_;
  const RepairLayout& layout_;
  int64_t n_bands_, n_parts_;      // A part has kBandBins.
  Rows sums_, patterns_, wanted_;  // A row for each run or region, and source.
};

// The memory that a Repair takes at most.
template <class Mics>
size_t repair_bytes(Item<Mics> item, int n, const RepairLayout& layout) {
  Arena measure = {0};
  item.n_frames = item.batch.n_frames;
  Repair<Mics>(item, n, layout, measure);
  return measure.next;
}

// Gives each source of a tile the row that the item's `order` names, or with `back`, undoes that.
template <class Mics>
NOINLINE void reorder(const Item<Mics>& item, int64_t tile, int n, const int64_t* order, bool back,
                      Matrix<Mics>& w) {
  const Matrix<Mics> before = w;
  for (int k = 0; k < n; ++k) {
    Lanes rows = splat(k);
    for (int i = 0; i < item.bins_in(tile); ++i) rows[i] = order[(tile * kLanes + i) * n + k];
    for (int row = 0; row < n; ++row) {
      const int to = back ? row : k, from = back ? k : row;
      for (int j = 0; j < item.m; ++j)
        w[to][j] = where(rows == splat(row), before[from][j], w[to][j]);
    }
  }
}

}  // namespace
