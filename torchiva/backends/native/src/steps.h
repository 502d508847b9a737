// The stepwise engine: calls between which Python asks a prior for weights.
#pragma once

#include "schedule.h"
#include "whitening.h"

namespace {

template <class Mics>
class Steps {
 public:
  Steps(Mics m, const Batch& batch) : m_(m), batch_(batch) {
    Arena measure = {0};
    if (batch.n_items) Item<Mics>(m, batch, 0, measure);
    item_bytes_ = measure.next;
  }

  int64_t state_bytes() const { return batch_.n_items * item_bytes_; }

  Status prepare(float* scales) const {
    prefer_huge_pages(batch_.state, state_bytes());
    return for_each_item<Mics>(batch_, 4, 0, [&](int64_t index, const Crew<Mics>& crew) {
      const Item<Mics> item = item_at(index);
      crew.for_each_block(item, [&](int64_t block, Scratch<Mics>&) { load_block(item, block); });
      measure_scale(item);
      scales[index] = *item.scale;
      crew.for_each_block(item, [&](int64_t block, Scratch<Mics>&) {
        const Range tiles = item.tiles_of(block);
        for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) whiten_tile(item, tile);
      });
    });
  }

  Status factor(Factor which, float* result) const {
    return for_each_tile(0, [&](const Item<Mics>& item, int64_t tile, Scratch<Mics>&) {
      const Whitening<Mics>& whitening = item.whitenings[tile];
      const MatrixWindow window = item.matrices(tile);
      if (which == kComponents) {
        window.write(adjoint_product(m_, m_, m_, whitening.components, identity(m_)), m_, m_,
                     result);
      } else {
        window.write(which == kWhitening ? whitening.matrix : whitening.inverse, m_, m_, result);
      }
    });
  }

  // `powers` is contiguous along the bins for kEachBin, and along the frames otherwise.
  // Its padded frames are left as they are.
  Status power(int n, const float* demixing, Band band, const Strided& powers) const {
    const int64_t n_blocks = divide_up(batch_.n_bins, kBlockBins), n_frames = batch_.n_frames;
    Arena workspace = {0};
    if (band == kAllBins) workspace.take<float>(n * n_blocks * n_frames);
    if (band == kEachBin) prefer_huge_pages(powers.data, batch_.n_items * powers.item_stride * 4);

    return for_each_item<Mics>(
        batch_, 1, workspace.next, [&](int64_t index, const Crew<Mics>& crew) {
          const Item<Mics> item = item_at(index);
          float* const block_sums = (float*)crew.workspace;
          float* const result = powers.data + index * powers.item_stride;
          crew.for_each_block(item, [&](int64_t block, Scratch<Mics>& scratch) {
            const Range tiles = item.tiles_of(block);
            const Matrix<Mics>* const w = read_block(item, tiles, n, demixing, scratch);
            if (band == kEachBin) return write_powers(item, tiles, n, w, powers);
            if (band == kBandBins) return write_bands(item, tiles, n, w, powers);
            sum_powers(item, tiles, n, w, 1.0f / batch_.n_bins, block_sums + block * n * n_frames,
                       n_frames);
          });
          for (int k = 0; band == kAllBins && k < n; ++k) {
            add_blocks(block_sums + k * n_frames, n_blocks, n * n_frames, item.n_frames,
                       result + k * powers.channel_stride);
          }
        });
  }

  Status update(int n, const float* demixing, const Update& update, float* result) const {
    return for_each_tile(1, [&](const Item<Mics>& item, int64_t tile, Scratch<Mics>& scratch) {
      Matrix<Mics>& w = scratch.block_matrices[0];
      item.matrices(tile).read(demixing, n, m_, w);
      update_tile(item, tile, n, update, scratch, w);
      item.matrices(tile).write(w, n, m_, result);
    });
  }

  Status invert(int n, const float* demixing, int ref_mic, const Filters& filters) const {
    return for_each_tile(0, [&](const Item<Mics>& item, int64_t tile, Scratch<Mics>& scratch) {
      Matrix<Mics>& w = scratch.block_matrices[0];
      item.matrices(tile).read(demixing, n, m_, w);
      project_back(item, tile, n, w, ref_mic, filters);
    });
  }

  // Filters the raw mixture, or the whitened one.
  Status filter(int n, const float* demixing, bool whitened, const Strided& sources) const {
    prefer_huge_pages(sources.data, batch_.n_items * sources.item_stride * 8);
    return for_each_item<Mics>(batch_, 3, 0, [&](int64_t index, const Crew<Mics>& crew) {
      const Item<Mics> item = item_at(index);
      crew.for_each_block(item, [&](int64_t block, Scratch<Mics>& scratch) {
        const Range tiles = item.tiles_of(block);
        Matrix<Mics>* const filters = read_block(item, tiles, n, demixing, scratch);
        for (int64_t tile = tiles.begin; whitened && tile < tiles.end; ++tile) {
          Matrix<Mics>& w = filters[tile - tiles.begin];
          w = product(m_, n, w, item.whitenings[tile].live);
          scale(m_, n, w, splat(1 / *item.scale));
        }
        filter_mixture(item, block, n, filters, sources);
      });
    });
  }

 private:
  NOINLINE Item<Mics> item_at(int64_t index) const {
    Arena state = {uintptr_t(batch_.state + index * item_bytes_)};
    return Item<Mics>(m_, batch_, index, state);
  }

  using TileJob = Callback<const Item<Mics>&, int64_t, Scratch<Mics>&>;

  NOINLINE Status for_each_tile(int n_passes, TileJob body) const {
    return for_each_item<Mics>(batch_, n_passes, 0, [&](int64_t index, const Crew<Mics>& crew) {
      const Item<Mics> item = item_at(index);
      crew.for_each_block(item, [&](int64_t block, Scratch<Mics>& scratch) {
        const Range tiles = item.tiles_of(block);
        for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) body(item, tile, scratch);
      });
    });
  }

  NOINLINE Matrix<Mics>* read_block(const Item<Mics>& item, Range tiles, int n,
                                    const float* demixing, Scratch<Mics>& scratch) const {
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      item.matrices(tile).read(demixing, n, m_, scratch.block_matrices[tile - tiles.begin]);
    }
    return scratch.block_matrices;
  }

  void write_bands(const Item<Mics>& item, Range tiles, int n, const Matrix<Mics>* w,
                   const Strided& powers) const {
    constexpr int kBandTiles = kBandBins / kLanes;
    for (int64_t tile = tiles.begin; tile < tiles.end; tile += kBandTiles) {
      const int n_bins = lesser(kBandBins, batch_.n_bins - tile * kLanes);
      const Window band = window_of(powers, 1, item.index, tile / kBandTiles, 1);
      sum_powers(item, {tile, lesser(tile + kBandTiles, tiles.end)}, n, w + (tile - tiles.begin),
                 1.0f / n_bins, band.data, band.channel_stride);
    }
  }

  Mics m_;
  const Batch& batch_;
  int64_t item_bytes_;
};

}  // namespace
