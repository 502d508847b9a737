// The priors that a fused call can run: from an item's powers to its weights, and back.
#pragma once

#include "banded.h"
#include "power_law.h"
#include "relative.h"
#include "schedule.h"

namespace {

Band band_of(const Stage& stage) { return stage.banded ? kBandBins : kAllBins; }
bool has_slope(const Stage& stage) {
  return stage.rule == kFixedPoint && !stage.banded && !stage.relative;
}

// Powers, weights and their gradients are all (sources, bands, frames), with room for the most
// bands that any stage has.
template <class Mics>
class PlanPriors {
 public:
  PlanPriors(const Item<Mics>& item, const Plan& plan, Arena& workspace)
      : item_(item), n_(plan.n_src), stride_(item.batch.n_frames) {
    for (const Stage* stage = plan.stages; stage < plan.stages + plan.n_stages; ++stage) {
      if (!stage->banded) continue;
      n_bands_ = divide_up(item.batch.n_bins, kBandBins);
      bytes_ = BandedWeights::bytes(n_bands_, stride_);
    }
    workspace_ = workspace.take<char>(n_ * bytes_);
    absolute_ = workspace.take<float>(size());
    scales_ = workspace.take<float>(n_ * n_bands_);
  }

  int64_t size() const { return n_ * n_bands_ * stride_; }
  Strided view(float* values) const { return {values, 0, n_bands_ * stride_, stride_, 1}; }

  NOINLINE Update weigh(const Stage& stage, const float* powers, float* weights, float* slopes,
                        const Workers<Mics>& workers) const {
    if (!has_slope(stage)) slopes = nullptr;
    float* const own = stage.relative ? absolute_ : weights;
    for_each_source(stage, workers, [&](int k, int64_t row) {
      if (stage.banded) return banded(stage, k).run(powers + row, own + row);
      const float floor = floor_of(powers + row);
      for (int64_t t = 0, left = item_.n_frames; left > 0; t += kLanes, left -= kLanes) {
        const PowerLaw law(stage, item_.batch.n_bins, load(powers + row + t, left), floor);
        store(own + row + t, law.weight, left);
        if (slopes) store(slopes + row + t, law.slope, left);
      }
    });
    for_each_relative(stage, powers,
                      [&](RelativeBand band, int64_t at) { band.run(weights + at); });
    return {view(weights), view(slopes), band_of(stage), stage.rule,
            kKeep,         nullptr,      stage.normalize};
  }

  // After weigh: replaces `grad`, that of the weights, by that of the powers.
  NOINLINE void backward(const Stage& stage, const float* powers, const float* grad_slopes,
                         float* grad, const Workers<Mics>& workers) const {
    for_each_relative(stage, powers,
                      [&](RelativeBand band, int64_t at) { band.backward(grad + at); });
    for_each_source(stage, workers, [&](int k, int64_t row) {
      if (stage.banded) return banded(stage, k).backward(grad + row);
      const float floor = floor_of(powers + row);
      Lanes through_floor = {};
      for (int64_t t = row, left = item_.n_frames; left > 0; t += kLanes, left -= kLanes) {
        const Lanes power = load(powers + t, left),
                    grad_slope = has_slope(stage) ? load(grad_slopes + t, left) : Lanes{};
        const Lanes result = PowerLaw(stage, item_.batch.n_bins, power, floor)
                                 .backward(stage, load(grad + t, left), grad_slope);
        through_floor += power > floor ? Lanes{} : result;
        store(grad + t, power > floor ? result : Lanes{}, left);
      }
      const float share = sum_lanes(through_floor) * kFloorShare * item_.per_frame();
      for (int64_t t = 0; share != 0 && t < item_.n_frames; ++t) grad[row + t] += share;
    });
    for_each_relative(stage, powers,
                      [&](RelativeBand band, int64_t at) { band.add_through_scales(grad + at); });
  }

 private:
  // Calls body(band, its offset) for the bands of a stage whose weights are relative.
  void for_each_relative(const Stage& stage, const float* powers,
                         Callback<RelativeBand, int64_t> body) const {
    const int64_t count = !stage.relative ? 0 : stage.banded ? n_bands_ : 1;
    for (int64_t band = 0, at = 0; band < count; ++band, at += stride_) {
      body({n_, item_.n_frames, n_bands_ * stride_, powers + at, absolute_ + at,
            scales_ + band * n_},
           at);
    }
  }

  // Calls body(source, its offset). Only a banded prior is worth more threads.
  void for_each_source(const Stage& stage, Workers<Mics> workers,
                       Callback<int, int64_t> body) const {
    if (!stage.banded) workers.team = nullptr;
    workers.for_each(n_, [&](int64_t k, Scratch<Mics>&) { body(k, k * n_bands_ * stride_); });
  }

  BandedWeights banded(const Stage& stage, int k) const {
    Arena workspace = {uintptr_t(workspace_ + k * bytes_)};
    return {*stage.banded, n_bands_, item_.n_frames, stride_, workspace};
  }

  float floor_of(const float* powers) const {
    double total = 0;
    for (int64_t t = 0; t < item_.n_frames; ++t) total += powers[t];
    return power_floor(total / item_.n_frames);
  }

  const Item<Mics>& item_;
  int n_;
  int64_t stride_, n_bands_ = 1;
  size_t bytes_ = 0;
  char* workspace_;
  float *absolute_, *scales_;
};

}  // namespace
