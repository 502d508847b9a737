// The classical priors, as priors.PowerLaw has them: the weight is gain × power ^ exponent.
#pragma once

#include "api.h"
#include "lanes.h"

namespace {

constexpr float kFloorShare = 1e-6f;

// The least power that a source's frame counts with.
INLINE float power_floor(float mean_power) { return kFloorShare * mean_power + 1e-10f; }

// The weights of some frames, and their derivative by the frame's energy.
struct PowerLaw {
  Lanes floored, weight, slope;

  INLINE PowerLaw(const Stage& stage, int64_t n_bins, Lanes power, float floor)
      : floored(max(power, floor)) {
    const float exponent = stage.exponent;
    weight = exponent == -1      ? 1 / floored
             : exponent == -0.5f ? 1 / sqrt(floored)
                                 : pow(floored, exponent);
    weight *= float(stage.gain);
    slope = exponent / n_bins * weight / floored;
  }

  // The gradient of the floored power.
  INLINE Lanes backward(const Stage& stage, Lanes grad_weight, Lanes grad_slope) const {
    const float exponent = stage.exponent;
    return (exponent * grad_weight * weight + (exponent - 1) * grad_slope * slope) / floored;
  }
};

}  // namespace
