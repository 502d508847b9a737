// A libcuda that checks each call as NVIDIA documents it, and runs launches on the host build.
#include <dlfcn.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <string>
#include <vector>

namespace {

enum Result {
  kSuccess = 0,
  kInvalidValue = 1,
  kNotInitialized = 3,
  kInvalidImage = 200,
  kInvalidContext = 201,
  kInvalidHandle = 400,
  kNotFound = 500
};

bool initialised = false;
int primary_contexts[2];
thread_local std::vector<void*> contexts;

// The test's device is the second, and its stream this number.
bool in_context() { return !contexts.empty() && contexts.back() == &primary_contexts[1]; }
void* const kStream = (void*)0x1234;

int init(unsigned flags) { return initialised = flags == 0, flags ? kInvalidValue : kSuccess; }
int device_get(int* device, int ordinal) {
  return *device = ordinal, initialised ? kSuccess : kNotInitialized;
}
int retain(void** context, int device) { return *context = &primary_contexts[device], kSuccess; }
int push(void* context) { return contexts.push_back(context), kSuccess; }

int pop(void** context) {
  if (contexts.empty()) return kInvalidContext;
  return *context = contexts.back(), contexts.pop_back(), kSuccess;
}

int load(void** module, const void* image) {
  if (!in_context()) return kInvalidContext;
  if (memcmp(image, "\177ELF", 4)) return kInvalidImage;
  return *module = dlopen(getenv("HOST_BUILD"), RTLD_NOW), kSuccess;
}

int get_function(void** function, void* module, const char* name) {
  if (!in_context()) return kInvalidContext;
  return (*function = dlsym(module, (std::string("launch_") + name).c_str())) ? kSuccess
                                                                              : kNotFound;
}

int launch(void* function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
           unsigned block_y, unsigned block_z, unsigned shared_bytes, void* stream,
           void** arguments, void** extra) {
  if (!in_context()) return kInvalidContext;
  if (stream != kStream) return kInvalidHandle;
  if (!grid_x || block_x > 256 || grid_y * grid_z * block_y * block_z != 1 || shared_bytes || extra)
    return kInvalidValue;
  const int64_t grid[] = {grid_x, block_x, 0, int64_t(arguments), 0, 0, 0};
  return ((int (*)(const void*))function)(grid);
}

}  // namespace

extern "C" int contexts_left() { return contexts.size(); }

// The bindings find every function through this one.
extern "C" int cuGetProcAddress_v2(const char* name, void** function, int, uint64_t, int*) {
  const std::pair<const char*, void*> known[] = {{"cuInit", (void*)init},
                                                 {"cuDeviceGet", (void*)device_get},
                                                 {"cuDevicePrimaryCtxRetain", (void*)retain},
                                                 {"cuCtxPushCurrent", (void*)push},
                                                 {"cuCtxPopCurrent", (void*)pop},
                                                 {"cuModuleLoadData", (void*)load},
                                                 {"cuModuleGetFunction", (void*)get_function},
                                                 {"cuLaunchKernel", (void*)launch}};
  *function = nullptr;
  for (const auto& [its_name, address] : known) {
    if (!strcmp(name, its_name)) *function = address;
  }
  return kSuccess;
}
