// The stepwise engine: calls between which Python asks a prior for weights.
#pragma once

#include "backward.h"
#include "banded.h"
#include "repair.h"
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
    return for_each_item<Mics>(batch_, 4, 0, [&](int64_t index, const Workers<Mics>& workers) {
      const Item<Mics> item = item_at(index);
      load_item(item, workers);
      scales[index] = *item.scale;
      workers.for_each_block(item, [&](int64_t block, Scratch<Mics>&) {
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
        window.write(adjoint(m_, m_, m_, whitening.components), m_, m_, result);
      } else if (which == kLive) {
        window.write(whitening.live, m_, m_, result);
      } else {
        window.write(which == kWhitening ? whitening.matrix : whitening.inverse, m_, m_, result);
      }
    });
  }

  // `powers` is laid out as BandedResult says.
  Status power(int n, const float* demixing, Band band, const Strided& powers) const {
    if (band == kEachBin) prefer_huge_pages(powers.data, batch_.n_items * powers.item_stride * 4);
    return for_each_item<Mics>(
        batch_, 1, block_sum_bytes(n), [&](int64_t index, const Workers<Mics>& workers) {
          const Item<Mics> item = item_at(index);
          const BandedResult<Mics> result = {item, powers, band, (float*)workers.workspace};
          workers.for_each_block(item, [&](int64_t block, Scratch<Mics>& scratch) {
            const Matrix<Mics>* const w =
                read_block(item, item.tiles_of(block), n, demixing, scratch);
            write_powers(result, item.tiles_of(block), n, w, scratch.power_factors);
          });
          result.finish(n);
        });
  }

  // The tensors are contiguous, and their padded frames are left as they are. Unless `grad` is
  // null, it holds the weights' gradient, which that of the power replaces.
  Status banded(int n, const BandedPrior& prior, const float* power, float* weights,
                float* grad) const {
    const int64_t n_bands = divide_up(batch_.n_bins, kBandBins), size = n_bands * batch_.n_frames;
    const size_t room = BandedWeights::bytes(n_bands, batch_.n_frames);
    return for_each_item<Mics>(
        batch_, 1, n * room, [&](int64_t index, const Workers<Mics>& workers) {
          workers.for_each(n, [&](int64_t k, Scratch<Mics>&) {
            Arena workspace = {uintptr_t(workers.workspace + k * room)};
            const int64_t offset = (index * n + k) * size;
            const int64_t n_frames = valid_frames(batch_, index);
            BandedWeights source(prior, n_bands, n_frames, batch_.n_frames, workspace);
            source.run(power + offset, weights + offset);
            if (grad) source.backward(grad + offset);
          });
        });
  }

  // `order` is (batch, bins, sources).
  Status repair(int n, const float* demixing, const RepairLayout& layout, int64_t* order) const {
    if (!batch_.n_items) return kDone;
    const size_t room = matrix_bytes();
    return for_each_item<Mics>(batch_, 2, room + repair_bytes(item_at(0), n, layout),
                               [&](int64_t index, const Workers<Mics>& workers) {
                                 const Item<Mics> item = item_at(index);
                                 Arena workspace = {uintptr_t(workers.workspace)};
                                 Matrix<Mics>* const w = workspace.take<Matrix<Mics>>(item.n_tiles);
                                 for (int64_t tile = 0; tile < item.n_tiles; ++tile)
                                   item.matrices(tile).read(demixing, n, m_, w[tile]);
                                 Repair<Mics>(item, n, layout, workspace)
                                     .run(w, workers, order + index * batch_.n_bins * n);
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
      project_tile(item, tile, n, w, ref_mic, filters);
    });
  }

  // Filters the raw mixture, or the whitened one.
  Status filter(int n, const float* demixing, bool whitened, const Strided& sources) const {
    prefer_huge_pages(sources.data, batch_.n_items * sources.item_stride * 8);
    const size_t room = matrix_bytes();
    return for_each_item<Mics>(batch_, 3, room, [&](int64_t index, const Workers<Mics>& workers) {
      const Item<Mics> item = item_at(index);
      Matrix<Mics>* const filters = (Matrix<Mics>*)workers.workspace;
      for (int64_t tile = 0; tile < item.n_tiles; ++tile)
        read_filter(item, tile, n, demixing, whitened, filters[tile]);
      workers.for_each_block(item, [&](int64_t block, Scratch<Mics>&) {
        filter_mixture(item, block, n, filters, sources);
      });
    });
  }

  // The backward passes of the calls above. Outputs that nobody wants are null.

  Status power_backward(int n, const float* demixing, Band band, const Strided& grad,
                        float* grad_demixing, const Forms& forms) const {
    return for_each_tile(1, [&](const Item<Mics>& item, int64_t tile, Scratch<Mics>& scratch) {
      Matrix<Mics>&w = scratch.block_matrices[0], &grad_w = scratch.block_sums[0];
      item.matrices(tile).read(demixing, n, m_, w);
      if (forms.data) write_power_forms(item, tile, n, w, band, forms);
      if (!grad_demixing) return;
      clear(m_, n, grad_w);
      ::power_backward(item, tile, n, w, band, grad, scratch, grad_w);
      item.matrices(tile).write(grad_w, n, m_, grad_demixing);
    });
  }

  Status update_backward(int n, const float* demixing, const Update& update, const float* grad,
                         const UpdateGradients& out) const {
    const size_t room = block_sum_bytes(n);
    return for_each_item<Mics>(
        batch_, 3, 2 * room, [&](int64_t index, const Workers<Mics>& workers) {
          const Item<Mics> item = item_at(index);
          const BandedResult<Mics> weights = {item, out.weights, update.band,
                                              (float*)workers.workspace};
          const BandedResult<Mics> slope = {item, out.slope, kAllBins,
                                            (float*)(workers.workspace + room)};
          workers.for_each_block(item, [&](int64_t block, Scratch<Mics>& scratch) {
            const Range tiles = item.tiles_of(block);
            Matrix<Mics>&w = scratch.block_matrices[0], &grad_w = scratch.block_sums[0];
            for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
              item.matrices(tile).read(demixing, n, m_, w);
              item.matrices(tile).read(grad, n, m_, grad_w);
              ::update_backward(item, tile, n, w, update, out, scratch, grad_w);
              item.matrices(tile).write(grad_w, n, m_, out.demixing);
            }
            if (out.weights.data) write_forms(weights, tiles, n, out.forms);
            if (out.slope.data) write_forms(slope, tiles, n, out.slope_forms);
          });
          if (out.weights.data) weights.finish(n);
          if (out.slope.data) slope.finish(n);
        });
  }

  Status invert_backward(int n, const float* demixing, int ref_mic, const Filters& grad,
                         float* grad_demixing, const Factors& out) const {
    return for_each_tile(0, [&](const Item<Mics>& item, int64_t tile, Scratch<Mics>& scratch) {
      const MatrixWindow window = item.matrices(tile);
      Matrix<Mics>&w = scratch.block_matrices[0], &grad_w = scratch.block_sums[0];
      Projection<Mics> given;
      FactorGradients<Mics> factors;
      window.read(demixing, n, m_, w);
      window.read(grad.separating, n, m_, given.separating);
      window.read(grad.mixing, m_, n, given.mixing);
      window.read(grad.demixing, n, m_, given.demixing);
      project_back_adjoint(m_, n, item.whitenings[tile], w, ref_mic, given, grad_w, factors);
      window.write(grad_w, n, m_, grad_demixing);
      window.write(factors.matrix, m_, m_, out.whitening);
      window.write(factors.inverse, m_, m_, out.colouring);
    });
  }

  Status filter_backward(int n, const float* demixing, bool whitened, const Strided& grad,
                         float* grad_demixing, float* grad_live, const Strided& grad_mixture,
                         bool accumulate) const {
    if (grad_mixture.data && !accumulate)
      prefer_huge_pages(grad_mixture.data, batch_.n_items * grad_mixture.item_stride * 8);
    return for_each_block(4, [&](const Item<Mics>& item, int64_t block, Scratch<Mics>& scratch) {
      const Range tiles = item.tiles_of(block);
      for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
        read_filter(item, tile, n, demixing, whitened, scratch.block_matrices[tile - tiles.begin]);
      }
      ::filter_backward(item, block, n, grad, grad_mixture, accumulate, scratch);
      for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
        const MatrixWindow window = item.matrices(tile);
        Matrix<Mics>&sum = scratch.block_sums[tile - tiles.begin], &w = scratch.block_matrices[0];
        if (whitened) {
          window.read(demixing, n, m_, w);
          window.write(live_filter_adjoint(m_, n, item.whitenings[tile], w, 1 / *item.scale, sum),
                       m_, m_, grad_live);
        }
        window.write(sum, n, m_, grad_demixing);
      }
    });
  }

  Status mixture_backward(const MixtureGradient& job) const {
    return for_each_block(
        6 + job.n_terms, [&](const Item<Mics>& item, int64_t block, Scratch<Mics>& scratch) {
          const auto read_factors = [&](int64_t tile, FactorGradients<Mics>& grad) {
            const MatrixWindow window = item.matrices(tile);
            window.read(job.factors.whitening, m_, m_, grad.matrix);
            window.read(job.factors.colouring, m_, m_, grad.inverse);
            window.read(job.factors.components, m_, m_, grad.components);
            window.read(job.factors.live, m_, m_, grad.live);
          };
          MixtureGradient own = job;
          own.radial += job.radial ? item.index : 0;
          write_mixture_gradient<Mics>(item, block, own, read_factors, scratch);
        });
  }

 private:
  NOINLINE Item<Mics> item_at(int64_t index) const {
    Arena state = {uintptr_t(batch_.state + index * item_bytes_)};
    return Item<Mics>(m_, batch_, index, state);
  }

  // Room for a matrix for each tile.
  size_t matrix_bytes() const {
    Arena room = {0};
    room.take<Matrix<Mics>>(divide_up(batch_.n_bins, kLanes));
    return room.next;
  }

  // Room for a BandedResult's sums.
  size_t block_sum_bytes(int n) const {
    Arena room = {0};
    room.take<float>(n * divide_up(batch_.n_bins, kBlockBins) * batch_.n_frames);
    return room.next;
  }

  using Job = Callback<const Item<Mics>&, int64_t, Scratch<Mics>&>;  // Takes a block or a tile.

  NOINLINE Status for_each_block(int n_passes, Job body) const {
    return for_each_item<Mics>(
        batch_, n_passes, 0, [&](int64_t index, const Workers<Mics>& workers) {
          const Item<Mics> item = item_at(index);
          workers.for_each_block(
              item, [&](int64_t block, Scratch<Mics>& scratch) { body(item, block, scratch); });
        });
  }

  NOINLINE Status for_each_tile(int n_passes, Job body) const {
    return for_each_block(n_passes,
                          [&](const Item<Mics>& item, int64_t block, Scratch<Mics>& scratch) {
                            const Range tiles = item.tiles_of(block);
                            for (int64_t tile = tiles.begin; tile < tiles.end; ++tile)
                              body(item, tile, scratch);
                          });
  }

  NOINLINE Matrix<Mics>* read_block(const Item<Mics>& item, Range tiles, int n,
                                    const float* demixing, Scratch<Mics>& scratch) const {
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      item.matrices(tile).read(demixing, n, m_, scratch.block_matrices[tile - tiles.begin]);
    }
    return scratch.block_matrices;
  }

  // A tile's filter of the raw mixture.
  NOINLINE void read_filter(const Item<Mics>& item, int64_t tile, int n, const float* demixing,
                            bool whitened, Matrix<Mics>& filter) const {
    item.matrices(tile).read(demixing, n, m_, filter);
    if (!whitened) return;
    filter = product(m_, n, filter, item.whitenings[tile].live);
    scale(m_, n, filter, splat(1 / *item.scale));
  }

  Mics m_;
  const Batch& batch_;
  int64_t item_bytes_;
};

}  // namespace
