#include "system.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "constants.h"

namespace {

#if defined(__x86_64__)
constexpr uint64_t kFlushBits = 0x8040;  // Flush to zero, and denormals are zero.
uint64_t read_mode() {
  uint32_t mode;
  asm volatile("stmxcsr %0" : "=m"(mode));
  return mode;
}
void write_mode(uint32_t mode) { asm volatile("ldmxcsr %0" : : "m"(mode) : "memory"); }
void relax() { asm volatile("pause"); }
#elif defined(__aarch64__)
constexpr uint64_t kFlushBits = 1 << 24;
uint64_t read_mode() {
  uint64_t mode;
  asm volatile("mrs %0, fpcr" : "=r"(mode));
  return mode;
}
void write_mode(uint64_t mode) { asm volatile("msr fpcr, %0" : : "r"(mode) : "memory"); }
void relax() { asm volatile("isb"); }
#else
constexpr uint64_t kFlushBits = 0;
uint64_t read_mode() { return 0; }
void write_mode(uint64_t) {}
void relax() {}
#endif

constexpr size_t kStackBytes = 2 << 20;  // Some platforms' default is too small for 16 microphones.
constexpr int kSpins = 4000;             // About as long as falling asleep and waking up takes.

int64_t read(const int64_t& shared) { return __atomic_load_n(&shared, __ATOMIC_ACQUIRE); }
void publish(int64_t& shared, int64_t value) { __atomic_store_n(&shared, value, __ATOMIC_RELEASE); }
int64_t count_up(int64_t& shared) { return __atomic_add_fetch(&shared, 1, __ATOMIC_ACQ_REL); }

uintptr_t round_up(uintptr_t address, size_t step) { return (address + step - 1) / step * step; }

}  // namespace

FlushDenormals::FlushDenormals() : saved_(read_mode()) { write_mode(saved_ | kFlushBits); }
FlushDenormals::~FlushDenormals() { write_mode(saved_); }

Buffer::Buffer(size_t bytes) : allocation_(malloc(bytes + kCacheLine)) {
  if (allocation_) prefer_huge_pages(allocation_, bytes);
}
Buffer::~Buffer() { free(allocation_); }
char* Buffer::data() const { return (char*)round_up((uintptr_t)allocation_, kCacheLine); }

void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr size_t kHugePage = 2 << 20;
  if (bytes < 2 * kHugePage) return;
  const uintptr_t first = round_up((uintptr_t)data, kHugePage);
  madvise((void*)first, ((uintptr_t)data + bytes - first) / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

Team::Team(int size) {
  if (size < 2) return;
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kStackBytes);
  // If the system refuses a thread, the others do its share.
  while (n_threads_ + 1 < size &&
         !pthread_create(&threads_[n_threads_], &attributes, serve, this)) {
    ++n_threads_;
  }
  pthread_attr_destroy(&attributes);
}

Team::~Team() {
  publish(dismissed_, 1);
  wake_all();
  for (int i = 0; i < n_threads_; ++i) pthread_join(threads_[i], nullptr);
  pthread_cond_destroy(&changed_);
  pthread_mutex_destroy(&mutex_);
}

void Team::run(int64_t count, Task task, const void* context) {
  task_ = task;
  context_ = context;
  first_ticket_ = read(end_ticket_);
  const int64_t end = first_ticket_ + count;
  publish(end_ticket_, end);
  wake_all();
  take_tasks(0);
  wait_until([&] { return read(n_finished_) == end; });
}

void* Team::serve(void* address) {
  Team& team = *static_cast<Team*>(address);
  const FlushDenormals flush;
  const int worker = count_up(team.n_workers_) - 1;
  while (!read(team.dismissed_)) {
    team.take_tasks(worker);
    team.wait_until(
        [&] { return read(team.dismissed_) || read(team.next_ticket_) < read(team.end_ticket_); });
  }
  return nullptr;
}

void Team::take_tasks(int worker) {
  for (int64_t ticket; (ticket = read(next_ticket_)) < read(end_ticket_);) {
    if (!__sync_bool_compare_and_swap(&next_ticket_, ticket, ticket + 1)) continue;
    task_(context_, ticket - first_ticket_, worker);
    if (count_up(n_finished_) == read(end_ticket_)) wake_all();
  }
}

void Team::wake_all() {
  pthread_mutex_lock(&mutex_);
  pthread_cond_broadcast(&changed_);
  pthread_mutex_unlock(&mutex_);
}

template <class Condition>
void Team::wait_until(Condition condition) {
  for (int spin = 0; spin < kSpins; ++spin) {
    if (condition()) return;
    relax();
  }
  pthread_mutex_lock(&mutex_);
  while (!condition()) pthread_cond_wait(&changed_, &mutex_);
  pthread_mutex_unlock(&mutex_);
}
