// A whole separation in one call, for priors that are a power of the frame's energy.
#pragma once

#include "schedule.h"
#include "whitening.h"

namespace {

// Turns one source's frame powers into weights, as priors.PowerLaw does. `slopes` may be null.
void weigh_frames(const Stage& stage, int64_t n_bins, int64_t n_frames, float* frames,
                  float* slopes) {
  double total = 0;
  for (int64_t t = 0; t < n_frames; ++t) total += frames[t];
  const float floor = 1e-6 * total / n_frames + 1e-10, exponent = stage.exponent;
  for (int64_t t = 0; t < n_frames; t += kLanes) {
    const Lanes power = max(load(frames + t, n_frames - t), floor);
    Lanes weight = 1 / (exponent == -1 ? power : sqrt(power));
    for (int i = 0; exponent != -1 && exponent != -0.5f && i < kLanes; ++i) {
      weight[i] = powf(power[i], exponent);
    }
    weight *= float(stage.gain);
    store(frames + t, weight, n_frames - t);
    if (slopes) store(slopes + t, exponent / n_bins * weight / power, n_frames - t);
  }
}

struct Outputs {
  Strided sources;  // Each item's are dense in memory.
  Filters filters;
  float* history;  // (iterations, batch, bins, sources, mics), or null.
};

// Separates one item.
template <class Mics>
class Solver {
 public:
  Solver(Mics m, const Batch& batch, int64_t index, const Plan& plan, const Outputs& outputs,
         Arena& workspace)
      : item_(m, batch, index, workspace, tiles_that_fit(m, batch, plan)),
        plan_(plan),
        outputs_(outputs),
        n_(plan.n_src) {
    // The sources are written last, from the raw mixture. Until then their memory holds the
    // whitened data, which spares the cache and the page faults of a second large buffer.
    const uintptr_t sources = uintptr_t(item_.tile_window(outputs.sources, 0).data);
    item_.borrowed = (Lanes*)(divide_up(sources, kCacheLine) * kCacheLine);
    w_ = workspace.take<Matrix<Mics>>(item_.n_tiles);
    block_sums_ = workspace.take<float>(item_.n_blocks * n_ * batch.n_frames);
    weights_ = workspace.take<float>(n_ * batch.n_frames);
    slopes_ = workspace.take<float>(n_ * batch.n_frames);
  }

  NOINLINE void run(const Crew<Mics>& crew, int64_t n_iterations) {
    crew.for_each_block(item_, [&](int64_t block, Scratch<Mics>&) { load_block(item_, block); });
    measure_scale(item_);
    crew.for_each_block(item_, [&](int64_t block, Scratch<Mics>&) { start(block); });
    int64_t iteration = 0;
    for (const Stage* stage = plan_.stages; stage < plan_.stages + plan_.n_stages; ++stage) {
      for (int64_t i = 0; i < stage->n_iter; ++i, ++iteration) {
        const Update update = weigh(*stage);
        crew.for_each_block(item_, [&](int64_t block, Scratch<Mics>& scratch) {
          iterate(block, update, iteration, scratch);
          if (iteration + 1 < n_iterations) measure(block);
        });
      }
    }
    crew.for_each_block(item_, [&](int64_t block, Scratch<Mics>&) { finish(block); });
  }

 private:
  static int64_t tiles_that_fit(Mics m, const Batch& batch, const Plan& plan) {
    const int64_t room = plan.n_src * batch.n_bins * batch.n_frames * 8 - int64_t(kCacheLine);
    return greater(0, room) / (Item<Mics>::tile_vectors(m, batch.n_frames) * sizeof(Lanes));
  }

  NOINLINE void start(int64_t block) {
    const Mics m = item_.m;
    const Range tiles = item_.tiles_of(block);
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      whiten_tile(item_, tile);
      const Whitening<Mics>& whitening = item_.whitenings[tile];
      w_[tile] = plan_.start == kMicrophones ? whitening.inverse : identity(m);
      for (int k = 0; plan_.start == kPrincipal && k < n_; ++k) {
        copy(m, whitening.components[m - 1 - k], w_[tile][k]);
      }
    }
    measure(block);
  }

  void measure(int64_t block) {
    const Range tiles = item_.tiles_of(block);
    sum_powers(item_, tiles, n_, w_ + tiles.begin, 1.0f / item_.batch.n_bins,
               block_sums_ + block * n_ * item_.n_frames, item_.n_frames);
  }

  Update weigh(const Stage& stage) {
    const int64_t n_frames = item_.n_frames;
    add_blocks(block_sums_, item_.n_blocks, n_ * n_frames, n_ * n_frames, weights_);
    for (int k = 0; k < n_; ++k) {
      float* const slopes = stage.rule == kFixedPoint ? slopes_ + k * n_frames : nullptr;
      weigh_frames(stage, item_.batch.n_bins, n_frames, weights_ + k * n_frames, slopes);
    }
    const Strided weights = {weights_, 0, n_frames, 0, 1}, slopes = {slopes_, 0, n_frames, 0, 1};
    return {weights, slopes, kAllBins, stage.rule, kKeep, nullptr, stage.normalize};
  }

  NOINLINE void iterate(int64_t block, const Update& update, int64_t iteration,
                        Scratch<Mics>& scratch) {
    const Range tiles = item_.tiles_of(block);
    const int64_t step_size = item_.batch.n_items * item_.batch.n_bins * n_ * item_.m * 2;
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      update_tile(item_, tile, n_, update, scratch, w_[tile]);
      if (!outputs_.history) continue;
      item_.matrices(tile).write(w_[tile], n_, item_.m, outputs_.history + iteration * step_size);
    }
  }

  NOINLINE void finish(int64_t block) {
    const Range tiles = item_.tiles_of(block);
    for (int64_t tile = tiles.begin; tile < tiles.end; ++tile) {
      w_[tile] = project_back(item_, tile, n_, w_[tile], plan_.ref_mic, outputs_.filters);
    }
    filter_mixture(item_, block, n_, w_ + tiles.begin, outputs_.sources);
  }

  Item<Mics> item_;
  const Plan& plan_;
  const Outputs& outputs_;
  int n_;
  Matrix<Mics>* w_;
  float *block_sums_, *weights_, *slopes_;
};

template <class Mics>
Status solve(Mics m, const Batch& batch, const Plan& plan, const Outputs& outputs) {
  if (!batch.n_items) return kDone;
  int64_t n_iterations = 0;
  for (int64_t i = 0; i < plan.n_stages; ++i) n_iterations += plan.stages[i].n_iter;
  Arena measure = {0};
  Solver<Mics>(m, batch, 0, plan, outputs, measure);
  prefer_huge_pages(outputs.sources.data, batch.n_items * outputs.sources.item_stride * 8);
  const auto solve_item = [&](int64_t index, const Crew<Mics>& crew) {
    Arena workspace = {uintptr_t(crew.workspace)};
    Solver<Mics>(m, batch, index, plan, outputs, workspace).run(crew, n_iterations);
  };
  return for_each_item<Mics>(batch, 2 * n_iterations + 6, measure.next, solve_item);
}

}  // namespace
