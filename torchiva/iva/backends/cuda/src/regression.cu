// The regressions' kernels, for any number of channels. compiler.py hands this to NVRTC.
//
// A block takes one bin at a time through the CPU kernel's own code, and shares out its loops.
#define TORCHIVA_THREAD_FOR_EACH_LANE
#include <stdint.h>

namespace torchiva {
#include "regression_backward.h"

namespace {

// So many bytes for each of so many blocks. regression.py mirrors this.
struct Workspace {
  char* data;
  int64_t n_blocks, bytes;
};

template <class Job, class... Arguments>
INLINE void run_on_bins(const Workspace& workspace, const Batch& batch, const Regression& job,
                        const Arguments&... arguments) {
  const uintptr_t own = uintptr_t(workspace.data + block_index() * workspace.bytes);
  for (int64_t i = block_index(); i < batch.n_items * batch.n_bins; i += workspace.n_blocks) {
    Arena arena = {own};
    Job bin(batch, job, i / batch.n_bins, arena);
    if (int64_t(arena.next - own) > workspace.bytes) abort_launch();
    bin.run(i % batch.n_bins, arguments...);
  }
}

}  // namespace

KERNEL(regress, Workspace workspace, BY_VALUE Batch batch, BY_VALUE Regression job,
       BY_VALUE Fit out) {
  run_on_bins<TileRegression>(workspace, batch, job, out);
}

KERNEL(regress_backward, Workspace workspace, BY_VALUE Batch batch, BY_VALUE Regression job,
       BY_VALUE Fit grad, BY_VALUE Strided grad_mixture, BY_VALUE Strided grad_side) {
  run_on_bins<TileRegressionBackward>(workspace, batch, job, grad, grad_mixture, grad_side);
}

}  // namespace torchiva
