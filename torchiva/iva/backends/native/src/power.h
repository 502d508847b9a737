// Real values for each source, bin and frame, and their sums over bins: the power |W z|², and
// the forms that make up the gradient of the weights.
#pragma once

#include "filter.h"

namespace {

// A chunk of frames for each source, which starts as zeros without being written.
struct Values {
  Lanes (*rows)[kChunk];
  bool started;

  INLINE Values from_source(int k) const { return {rows + k, started}; }
  INLINE Lanes operator()(int k, int t) const {
    return (Lanes)((Mask)rows[k][t] & (Mask{} - started));
  }
};

// Adds to `values` the forms of N sources on frames that hold outer products.
template <int N, bool kHasConstant, class Mics>
NOINLINE void add_forms_of_outer_products(Frames<Mics> outer, const Lanes* forms, int count,
                                          Values values) {
  constexpr int kEntries = Mics::kMost * Mics::kMost;
  Lanes factors[N][kEntries + 1];
  UNROLL for (int k = 0; k < N; ++k) {
    UNROLL_ALL for (int e = 0; e < kEntries + kHasConstant; ++e) factors[k][e] =
        forms[k * (kEntries + 1) + e];
  }
  for (int t = 0; t < count; ++t) {
    Lanes sums[N];
    UNROLL for (int k = 0; k < N; ++k) sums[k] =
        kHasConstant ? values(k, t) + factors[k][kEntries] : values(k, t);
    UNROLL_ALL for (int e = 0; e < kEntries; ++e) {
      const Lanes entry = in_register(outer.entries(t)[e]);
      UNROLL for (int k = 0; k < N; ++k) sums[k] += entry * factors[k][e];
    }
    UNROLL for (int k = 0; k < N; ++k) values.rows[k][t] = sums[k];
  }
}

// The same on frames that hold z. Two frames share the loads of the forms.
template <int N>
NOINLINE void add_forms_of_frames(int m, const Complex* z, int64_t mic_stride, const Lanes* forms,
                                  int count, Values values) {
  const int size = form_size(m);
  for (int t = 0; t < count; t += 2) {
    const int next = lesser(t + 1, count - 1);
    Lanes sums[N][2];
    UNROLL for (int k = 0; k < N; ++k) sums[k][0] = sums[k][1] = forms[k * size + m * m];
    for (int i = 0; i < m; ++i) {
      const Complex a[2] = {z[i * mic_stride + t], z[i * mic_stride + next]};
      const auto add = [&](int entry, Lanes first, Lanes second) __attribute__((always_inline)) {
        UNROLL for (int k = 0; k < N; ++k) {
          const Lanes factor = in_register(forms[k * size + entry]);
          sums[k][0] += factor * first, sums[k][1] += factor * second;
        }
      };
      add(diagonal_entry(m, i), norm(a[0]), norm(a[1]));
      for (int j = 0; j < i; ++j) {
        const Complex first = a[0] * conj(z[j * mic_stride + t]),
                      second = a[1] * conj(z[j * mic_stride + next]);
        add(off_diagonal_entry(i, j), first.re, second.re);
        add(off_diagonal_entry(i, j) + 1, first.im, second.im);
      }
    }
    UNROLL for (int k = 0; k < N; ++k) {
      UNROLL for (int i = 0; i < 2; ++i) values.rows[k][t + i] = values(k, t + i) + sums[k][i];
    }
  }
}

// Adds the forms of a tile's n sources, from frame `first` on.
template <bool kHasConstant = true, class Mics>
NOINLINE void add_forms(const Item<Mics>& item, int64_t tile, const Lanes* forms, int n,
                        int64_t first, int count, Values values) {
  const Frames<Mics> z = {item.frames(tile).entries(first), item.n_frames};
  constexpr int kMost = kHoldsOuterProducts<Mics> ? kSourcesAtOnce<Mics> : kRegisters / 4;
  in_groups<kMost>(0, n, [&](auto size, int k) {
    const Lanes* const from = forms + k * form_size(item.m);
    if constexpr (kHoldsOuterProducts<Mics>) {
      add_forms_of_outer_products<size, kHasConstant>(z, from, count, values.from_source(k));
    } else {
      add_forms_of_frames<size>(item.m, &z.at(0, 0), z.count, from, count, values.from_source(k));
    }
  });
}

// Adds |row × z|² for N rows. Gauss's three multiplications for each complex one save a quarter:
// the sums of the rows' parts are at hand, and those of z's parts serve every row.
template <int N, class Mics>
NOINLINE void add_powers_of_frames(Mics m, Frames<Mics> z, const Lanes (*rows)[Mics::kMost][3],
                                   int count, Values values) {
  constexpr int kFrames = kRegisters / 16;
  for (int t = 0; t < count; t += kFrames) {
    Lanes sums[N][kFrames][3] = {};
    UNROLL for (int j = 0; j < m.count; ++j) {
      Lanes parts[kFrames][3];
      UNROLL for (int i = 0; i < kFrames; ++i) {
        const Complex x = in_register(z.at(j, lesser(t + i, count - 1)));
        parts[i][0] = x.re, parts[i][1] = x.im, parts[i][2] = x.re + x.im;
      }
      UNROLL for (int k = 0; k < N; ++k) {
        UNROLL for (int part = 0; part < 3; ++part) {
          const Lanes factor = kFrames > 1 ? in_register(rows[k][j][part]) : rows[k][j][part];
          UNROLL for (int i = 0; i < kFrames; ++i) sums[k][i][part] += factor * parts[i][part];
        }
      }
    }
    UNROLL for (int k = 0; k < N; ++k) {
      UNROLL for (int i = 0; i < kFrames; ++i) {
        const Lanes* const sum = sums[k][i];
        const Lanes re = sum[0] - sum[1], im = sum[2] - (sum[0] + sum[1]);
        values.rows[k][t + i] = values(k, t + i) + re * re + im * im;
      }
    }
  }
}

// A tile's W, as the loops over frames take it. Lanes that hold no bin have no power.
template <class Mics>
struct PowerFactors {
  static constexpr int kMost = Mics::kMost;
  Lanes rows[kHoldsOuterProducts<Mics> ? 1 : kMost][kMost][3];
  Lanes forms[kHoldsOuterProducts<Mics> ? kMost * form_size(kMost) : 1];

  NOINLINE void set(const Item<Mics>& item, int64_t tile, int n, const Matrix<Mics>& w) {
    const Mics m = item.m;
    const Mask is_bin = first_lanes(item.bins_in(tile));
    for (int k = 0; k < n; ++k) {
      Complex row[kMost];
      for (int j = 0; j < m; ++j) row[j] = where(is_bin, w[k][j], Complex{});
      if constexpr (kHoldsOuterProducts<Mics>) {
        pack_power_form(m, row, splat(1), forms + k * form_size(m));
      } else {
        for (int j = 0; j < m; ++j) {
          rows[k][j][0] = row[j].re, rows[k][j][1] = row[j].im,
          rows[k][j][2] = row[j].re + row[j].im;
        }
      }
    }
  }

  // Adds the powers from frame `first` on. Rounding can leave one just below zero.
  void add(const Item<Mics>& item, int64_t tile, int n, int64_t first, int count,
           Values values) const {
    if constexpr (kHoldsOuterProducts<Mics>) {
      add_forms<false>(item, tile, forms, n, first, count, values);
    } else {
      const Frames<Mics> z = {item.frames(tile).entries(first), item.n_frames};
      in_groups<4>(0, n, [&](auto size, int k) {
        add_powers_of_frames<size>(item.m, z, rows + k, count, values.from_source(k));
      });
    }
  }
};

// Where some values come from, and how they are summed over bins.
struct ValueSource {
  Callback<int64_t, int64_t, int, Values> add;  // Takes the tile, the first frame and the count.
  int n;
  bool is_power;  // Powers are means over their bins, and never negative. Forms are sums.
};

// Writes each source's values, summed over some tiles, to its row of `sums`, or adds them to it.
// They are part of a band of `n_bins`.
template <class Mics>
NOINLINE void sum_values(const Item<Mics>& item, Range tiles, const ValueSource& source,
                         int64_t n_bins, float* sums, int64_t source_stride, bool accumulate) {
  Lanes values[Mics::kMost][kChunk];
  const float factor = source.is_power ? 1.0f / n_bins : 1,
              least = source.is_power ? 0 : -__builtin_inff();
  for (int64_t first = 0; first < item.n_frames; first += kChunk) {
    const int count = lesser(kChunk, item.n_frames - first);
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile)
      source.add(tile, first, count, {values, tile > tiles.begin});
    for (int k = 0; k < source.n; ++k) {
      for (int t = 0; t < count; t += kLanes) {
        float* const to = sums + k * source_stride + first + t;
        const Lanes sum = max(sum_each(values[k] + t), least) * factor;
        store(to, accumulate ? load(to, count - t) + sum : sum, count - t);
      }
    }
  }
}

// Adds up the rows that sum_values wrote for each block, in the order of the blocks.
void add_blocks(const float* blocks, int64_t n_blocks, int64_t block_stride, int64_t n_frames,
                float* sums) {
  for (int64_t t = 0; t < n_frames; t += kLanes) {
    Lanes sum = {};
    for (int64_t i = 0; i < n_blocks; ++i) sum += load(blocks + i * block_stride + t, n_frames - t);
    store(sums + t, sum, n_frames - t);
  }
}

// A (batch, sources, bands, frames) result that is filled in block by block. It is contiguous
// along the bins for kEachBin, and along the frames otherwise. Padded frames are left as they are.
template <class Mics>
struct BandedResult {
  const Item<Mics>& item;
  Strided tensor;
  Band band;
  float* block_sums;  // Room for (blocks, sources, frames).

  // For a block, or for each of its groups of tiles in turn.
  NOINLINE void write(Range tiles, const ValueSource& source) const {
    const int64_t n_bins = item.batch.n_bins;
    if (band == kEachBin) return write_bins(tiles, source);
    if (band == kAllBins) {
      const int at_once = item.tiles_at_once();
      float* const sums = block_sums + tiles.begin / kBlockTiles * source.n * item.n_frames;
      for (int64_t tile = tiles.begin; tile < tiles.end; tile += at_once) {
        sum_values(item, {tile, lesser(tile + at_once, tiles.end)}, source, n_bins, sums,
                   item.n_frames, tile % kBlockTiles);
      }
      return;
    }
    constexpr int kBandTiles = kBandBins / kLanes;
    for (int64_t tile = tiles.begin; tile < tiles.end; tile += kBandTiles) {
      const Window to = window_of(tensor, 1, item.index, tile / kBandTiles, 1);
      sum_values(item, {tile, lesser(tile + kBandTiles, tiles.end)}, source,
                 band_size(band, tile * kLanes, n_bins), to.data, to.channel_stride, false);
    }
  }

  // After the last block.
  void finish(int n) const {
    for (int k = 0; band == kAllBins && k < n; ++k) {
      add_blocks(block_sums + k * item.n_frames, item.n_blocks, n * item.n_frames, item.n_frames,
                 window_of(tensor, 1, item.index, 0, 1).at(k, 0));
    }
  }

 private:
  void write_bins(Range tiles, const ValueSource& source) const {
    Lanes values[Mics::kMost][kChunk];
    for (int64_t first = 0; first < item.n_frames; first += kChunk) {
      const int count = lesser(kChunk, item.n_frames - first);
      for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
        const Window to = window_of(tensor, 1, item.index, tile * kLanes, item.bins_in(tile));
        source.add(tile, first, count, {values, false});
        for (int k = 0; k < source.n; ++k) {
          for (int t = 0; t < count; ++t) {
            store(to.at(k, first + t), source.is_power ? max(values[k][t], 0) : values[k][t],
                  to.n_bins);
            prefetch(to.at(k, first + t), kBlockBins);
          }
        }
      }
    }
  }
};

// Writes the powers of some tiles. `w` has one matrix for each, and `factors` room for as
// many.
template <class Mics>
NOINLINE void write_powers(const BandedResult<Mics>& result, Range tiles, int n,
                           const Matrix<Mics>* w, PowerFactors<Mics>* factors) {
  const Item<Mics>& item = result.item;
  for (int64_t i = 0; i < tiles.end - tiles.begin; ++i)
    factors[i].set(item, tiles.begin + i, n, w[i]);
  const auto add = [&](int64_t tile, int64_t first, int count, Values values) {
    factors[tile - tiles.begin].add(item, tile, n, first, count, values);
  };
  result.write(tiles, {add, n, true});
}

// Writes the values of some tiles' forms, summed over each band.
template <class Mics>
NOINLINE void write_forms(const BandedResult<Mics>& result, Range tiles, int n,
                          const Forms& forms) {
  const Item<Mics>& item = result.item;
  const auto add = [&](int64_t tile, int64_t first, int count, Values values) {
    add_forms(item, tile, item.forms(forms, tile, n), n, first, count, values);
  };
  result.write(tiles, {add, n, false});
}

}  // namespace
