// The kernel's entry points. setup.py compiles this file once for each instruction set, with
// TORCHIVA_ISA set to the suffix that tells the builds apart.
#include "regression_backward.h"
#include "solve_backward.h"
#include "steps.h"

#define JOIN(name, isa) torchiva_##name##_##isa
#define WITH_SUFFIX(name, isa) JOIN(name, isa)
#define ENTRY(name) TORCHIVA_EXPORT int64_t WITH_SUFFIX(name, TORCHIVA_ISA)

namespace {

// Few x86 processors lack AVX2, so their build is kept small, to shorten the install.
#if defined(__x86_64__) && !defined(__AVX2__)
constexpr int kMostFixedMics = 4;
#else
constexpr int kMostFixedMics = 8;
#endif

// Calls body(m) with the most specific type for the number of microphones.
template <int Count = 2, class Body>
int64_t with_mics(const Batch* batch, const Body& body) {
  if constexpr (Count > kMostFixedMics) {
    return body(ManyMics{int(batch->n_mics)});
  } else {
    if (batch->n_mics == Count) return body(FixedMics<Count>{});
    return with_mics<Count + 1>(batch, body);
  }
}

}  // namespace

ENTRY(state_bytes)(const Batch* batch) {
  return with_mics(batch, [&](auto m) { return Steps(m, *batch).state_bytes(); });
}

ENTRY(prepare)(const Batch* batch, float* scales) {
  return with_mics(batch, [&](auto m) { return Steps(m, *batch).prepare(scales); });
}

ENTRY(factor)(const Batch* batch, Factor which, float* result) {
  return with_mics(batch, [&](auto m) { return Steps(m, *batch).factor(which, result); });
}

ENTRY(power)(const Batch* batch, int64_t n, const float* w, Band band, const Strided* powers) {
  return with_mics(batch, [&](auto m) { return Steps(m, *batch).power(n, w, band, *powers); });
}

ENTRY(banded)
(const Batch* batch, int64_t n, const BandedPrior* prior, const float* power, float* weights,
 float* grad) {
  return with_mics(
      batch, [&](auto m) { return Steps(m, *batch).banded(n, *prior, power, weights, grad); });
}

ENTRY(repair)
(const Batch* batch, int64_t n, const float* w, const RepairLayout* layout, int64_t* order) {
  return with_mics(batch, [&](auto m) { return Steps(m, *batch).repair(n, w, *layout, order); });
}

ENTRY(update)(const Batch* batch, int64_t n, const float* w, const Update* update, float* result) {
  return with_mics(batch, [&](auto m) { return Steps(m, *batch).update(n, w, *update, result); });
}

ENTRY(invert)(const Batch* batch, int64_t n, const float* w, int64_t ref_mic, const Filters* out) {
  return with_mics(batch, [&](auto m) { return Steps(m, *batch).invert(n, w, ref_mic, *out); });
}

ENTRY(filter)(const Batch* batch, int64_t n, const float* w, int64_t whitened, const Strided* out) {
  return with_mics(batch, [&](auto m) { return Steps(m, *batch).filter(n, w, whitened, *out); });
}

ENTRY(solve)
(const Batch* batch, const Plan* plan, const Strided* sources, const Filters* filters,
 const History* history) {
  const Outputs outputs = {*sources, *filters, *history};
  return with_mics(batch, [&](auto m) { return solve(m, *batch, *plan, outputs); });
}

ENTRY(power_backward)
(const Batch* batch, int64_t n, const float* w, Band band, const Strided* grad, float* grad_w,
 const Forms* forms) {
  return with_mics(batch, [&](auto m) {
    return Steps(m, *batch).power_backward(n, w, band, *grad, grad_w, *forms);
  });
}

ENTRY(update_backward)
(const Batch* batch, int64_t n, const float* w, const Update* update, const float* grad,
 const UpdateGradients* out) {
  return with_mics(
      batch, [&](auto m) { return Steps(m, *batch).update_backward(n, w, *update, grad, *out); });
}

ENTRY(invert_backward)
(const Batch* batch, int64_t n, const float* w, int64_t ref_mic, const Filters* grad, float* grad_w,
 const Factors* out) {
  return with_mics(batch, [&](auto m) {
    return Steps(m, *batch).invert_backward(n, w, ref_mic, *grad, grad_w, *out);
  });
}

ENTRY(filter_backward)
(const Batch* batch, int64_t n, const float* w, int64_t whitened, const Strided* grad,
 float* grad_w, float* grad_live, const Strided* grad_mixture, int64_t accumulate) {
  return with_mics(batch, [&](auto m) {
    return Steps(m, *batch).filter_backward(n, w, whitened, *grad, grad_w, grad_live, *grad_mixture,
                                            accumulate);
  });
}

ENTRY(mixture_backward)(const Batch* batch, const MixtureGradient* job) {
  return with_mics(batch, [&](auto m) { return Steps(m, *batch).mixture_backward(*job); });
}

ENTRY(solve_backward)
(const Batch* batch, const Plan* plan, const History* history, int64_t n_last, const Strided* grad,
 const Strided* result) {
  const BackwardJob job = {*history, n_last, *grad, *result};
  return with_mics(batch, [&](auto m) { return solve_backward(m, *batch, *plan, job); });
}

ENTRY(regress)(const Batch* batch, const Regression* job, const Fit* out) {
  prefer_huge_pages(out->result.data, batch->n_items * out->result.item_stride * 8);
  return run_on_tiles<TileRegression>(*batch, *job, *out);
}

ENTRY(regress_backward)
(const Batch* batch, const Regression* job, const Fit* grad, const Strided* grad_mixture,
 const Strided* grad_side) {
  return run_on_tiles<TileRegressionBackward>(*batch, *job, *grad, *grad_mixture, *grad_side);
}
