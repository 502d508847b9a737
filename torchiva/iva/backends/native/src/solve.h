// A whole separation in one call, for the classical priors and the banded one.
#pragma once

#include "repair.h"
#include "weights.h"
#include "whitening.h"

namespace {

int64_t count_iterations(const Plan& plan) {
  int64_t count = 0;
  for (int64_t i = 0; i < plan.n_stages; ++i) count += plan.stages[i].n_iter;
  return count;
}

// An iteration's place in a plan.
struct Place {
  const Stage* stage;
  bool repairs;  // Whether repair follows it.

  Place(const Plan& plan, int64_t iteration) : stage(plan.stages) {
    for (; iteration >= stage->n_iter; ++stage) iteration -= stage->n_iter;
    repairs = stage->repair && iteration + 1 == stage->n_iter;
  }
};

template <class Mics>
NOINLINE Matrix<Mics> starting_rows(Mics m, Start start, const Whitening<Mics>& whitening) {
  Matrix<Mics> w = start == kMicrophones ? whitening.inverse : identity(m);
  for (int k = 0; start == kPrincipal && k < m; ++k) copy(m, whitening.components[m - 1 - k], w[k]);
  return w;
}

// One item's part of a History. What is not kept is null.
struct ItemHistory {
  const History& all;
  const Batch& batch;
  int64_t index, n, powers_size;

  // The whole batch's, as a MatrixWindow takes it.
  float* demixing(int64_t iteration) const {
    return all.demixing
               ? all.demixing + iteration * batch.n_items * batch.n_bins * n * batch.n_mics * 2
               : nullptr;
  }
  float* powers(int64_t iteration) const {
    return all.powers ? all.powers + (iteration * batch.n_items + index) * powers_size : nullptr;
  }
  int64_t* order(int64_t stage) const {
    return all.orders ? all.orders + (stage * batch.n_items + index) * batch.n_bins * n : nullptr;
  }
};

struct Outputs {
  Strided sources;  // Each item's are dense in memory. Without data, only the history is written.
  Filters filters;
  History history;
};

// Separates one item.
template <class Mics>
class Solver {
 public:
  Solver(Mics m, const Batch& batch, int64_t index, const Plan& plan, const Outputs& outputs,
         Arena& workspace)
      : item_(m, batch, index, workspace,
              outputs.sources.data ? tiles_that_fit(m, batch, plan) : 0),
        plan_(plan),
        outputs_(outputs),
        n_(plan.n_src),
        n_iterations_(count_iterations(plan)),
        priors_(item_, plan, workspace),
        history_{outputs.history, batch, index, n_, priors_.size()} {
    // The sources are written last, from the raw mixture. Until then their memory holds the
    // whitened data, which spares the cache and the page faults of a second large buffer.
    const uintptr_t sources = uintptr_t(item_.tile_window(outputs.sources, 0).data);
    item_.borrowed = (Lanes*)(divide_up(sources, kCacheLine) * kCacheLine);
    w_ = workspace.take<Matrix<Mics>>(item_.n_tiles);
    block_sums_ = workspace.take<float>(item_.n_blocks * n_ * batch.n_frames);
    powers_ = workspace.take<float>(priors_.size());
    weights_ = outputs.history.weights ? outputs.history.weights + index * priors_.size()
                                       : workspace.take<float>(priors_.size());
    slopes_ = workspace.take<float>(priors_.size());
    order_ = workspace.take<int64_t>(batch.n_bins * n_);
    size_t bytes = 0;
    for (int64_t i = 0; i < plan.n_stages; ++i) {
      if (plan.stages[i].repair)
        bytes = greater(bytes, repair_bytes(item_, n_, *plan.stages[i].repair));
    }
    repair_room_ = workspace.take<char>(bytes);
  }

  NOINLINE void run(const Workers<Mics>& workers) {
    load_item(item_, workers);
    pass(0, workers, [&](int64_t tile, Scratch<Mics>& scratch) {
      whiten_tile(item_, tile);
      w_[tile] = starting_rows(item_.m, plan_.start, item_.whitenings[tile]);
      if (!plan_.handed) return;
      item_.matrices(tile).read(plan_.handed_rows, n_, item_.m, w_[tile]);
      update_tile(item_, tile, n_, *plan_.handed, scratch, w_[tile]);
    });
    for (int64_t iteration = 0; iteration < n_iterations_; ++iteration)
      run_iteration(iteration, workers);
    if (!outputs_.sources.data) return;
    if (plan_.sort) sort();
    pass(kNoPowers, workers, [&](int64_t tile, Scratch<Mics>&) {
      if (plan_.sort) reorder(item_, tile, n_, order(plan_.n_stages), false, w_[tile]);
      w_[tile] = project_tile(item_, tile, n_, w_[tile], plan_.ref_mic, outputs_.filters);
    });
    workers.for_each_block(item_, [&](int64_t block, Scratch<Mics>&) {
      filter_mixture(item_.unmasked(), block, n_, w_, outputs_.sources);
    });
  }

 private:
  static constexpr int64_t kNoPowers = INT64_MAX;

  static int64_t tiles_that_fit(Mics m, const Batch& batch, const Plan& plan) {
    const int64_t room = plan.n_src * batch.n_bins * batch.n_frames * 8 - int64_t(kCacheLine);
    return greater(0, room) / (Item<Mics>::tile_vectors(m, batch.n_frames) * sizeof(Lanes));
  }

  float* powers(int64_t iteration) const {
    return outputs_.history.powers ? history_.powers(iteration) : powers_;
  }
  int64_t* order(int64_t stage) const {
    return outputs_.history.orders ? history_.order(stage) : order_;
  }

  // Calls body(tile, scratch) for all tiles. While each is still in the cache, this finds its part
  // of the powers for the iteration `next`, if there is one.
  NOINLINE void pass(int64_t next, const Workers<Mics>& workers,
                     Callback<int64_t, Scratch<Mics>&> body) {
    const bool measures = next < n_iterations_;
    const Band band = measures ? band_of(*Place(plan_, next).stage) : kAllBins;
    const BandedResult<Mics> result = {item_, priors_.view(measures ? powers(next) : nullptr), band,
                                       block_sums_};
    workers.for_each_group(
        item_, backwards_ = !backwards_, [&](Range tiles, Scratch<Mics>& scratch) {
          for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) body(tile, scratch);
          if (measures) write_powers(result, tiles, n_, w_ + tiles.begin, scratch.power_factors);
        });
    if (measures) result.finish(n_);
  }

  NOINLINE void run_iteration(int64_t iteration, const Workers<Mics>& workers) {
    const Place place(plan_, iteration);
    const Update update =
        priors_.weigh(*place.stage, powers(iteration), weights_, slopes_, workers);
    const auto keep = [&](int64_t tile) {
      item_.matrices(tile).write(w_[tile], n_, item_.m, history_.demixing(iteration));
    };
    pass(place.repairs ? kNoPowers : iteration + 1, workers,
         [&](int64_t tile, Scratch<Mics>& scratch) {
           update_tile(item_, tile, n_, update, scratch, w_[tile]);
           keep(tile);
         });
    if (!place.repairs) return;
    Arena room = {uintptr_t(repair_room_)};
    int64_t* const repaired = order(place.stage - plan_.stages);
    Repair<Mics>(item_, n_, *place.stage->repair, room).run(w_, workers, repaired);
    pass(iteration + 1, workers, [&](int64_t tile, Scratch<Mics>&) {
      reorder(item_, tile, n_, repaired, false, w_[tile]);
      keep(tile);
    });
  }

  // Finds the order of falling energy at the reference microphone.
  NOINLINE void sort() {
    const Mics m = item_.m;
    float energies[Mics::kMost] = {};
    for (int64_t tile = 0; tile < item_.n_tiles; ++tile) {
      const Matrix<Mics> dual = dual_basis(m, n_, w_[tile]);
      for (int k = 0; k < n_; ++k) {
        // The data are white, so a row's squared norm is its source's power.
        const Lanes heard = energy(m, w_[tile][k]) *
                            norm(inner(m, item_.whitenings[tile].inverse[plan_.ref_mic], dual[k]));
        energies[k] += sum_lanes(first_lanes(item_.bins_in(tile)) ? heard : Lanes{});
      }
    }
    int64_t* const sorted = order(plan_.n_stages);
    for (int k = 0; k < n_; ++k) {
      int place = k;
      for (; place > 0 && energies[sorted[place - 1]] < energies[k]; --place)
        sorted[place] = sorted[place - 1];
      sorted[place] = k;
    }
    for (int64_t i = n_; i < item_.batch.n_bins * n_; ++i) sorted[i] = sorted[i - n_];
  }

  Item<Mics> item_;
  const Plan& plan_;
  const Outputs& outputs_;
  int n_;
  int64_t n_iterations_;
  PlanPriors<Mics> priors_;
  ItemHistory history_;
  bool backwards_ = false;
  Matrix<Mics>* w_;
  float *block_sums_, *powers_, *weights_, *slopes_;
  int64_t* order_;
  char* repair_room_;
};

template <class Mics>
Status solve(Mics m, const Batch& batch, const Plan& plan, const Outputs& outputs) {
  prefer_huge_pages(outputs.sources.data, batch.n_items * outputs.sources.item_stride * 8);
  return run_on_items<Solver<Mics>>(m, batch, 2 * count_iterations(plan) + 6, plan, outputs);
}

}  // namespace
