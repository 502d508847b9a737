// The device's kernels for MICS microphones. compiler.py hands this to NVRTC.
#define TORCHIVA_THREAD_FOR_EACH_LANE
#include <stdint.h>

// Inside it, the kernel's own max, sqrt and so on hide CUDA's.
namespace torchiva {
#include "bins.h"
#include "frames.h"
#include "permutations.h"
#include "priors.h"
#include "sums.h"
#include "updates.h"
}  // namespace torchiva
