// Says which builds of the kernel this processor can run.
#include "api.h"

TORCHIVA_EXPORT int torchiva_interface_version() { return kInterfaceVersion; }

// Best first. Each name is a suffix of the functions in kernel.cpp.
TORCHIVA_EXPORT const char* torchiva_instruction_sets() {
#if defined(__x86_64__)
  // These also check that the operating system saves the wide registers.
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return "baseline";
  if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512dq")) {
    return "avx2 baseline";
  }
  return "avx512 avx2 baseline";
#else
  return "baseline";
#endif
}
