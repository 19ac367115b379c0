// What the scheduler tells the bounds and race checks.
#pragma once
#include "simulator.h"

namespace sim {

struct Region {
  uintptr_t begin, end;
  bool writable;

  bool holds(uintptr_t address, size_t size) const {
    return address >= begin && address + size <= end;
  }
};

// Abandons the launch with a printf-style message. Only a CUDA thread may call it.
[[noreturn]] void fail(const char* format, ...);

namespace checks {

// All that a kernel may touch.
struct Memory {
  const Region* arguments;
  int argument_count;
  Region stacks, shared, unrequested_shared, library;
};

void begin_launch(const Memory& memory);
void end_launch();
void begin_block(unsigned block);
void enter_thread(int thread);
void block_synchronised();
void warp_synchronised(int warp, unsigned lanes);

}  // namespace checks
}  // namespace sim
