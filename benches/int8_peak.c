// Prints how many int8 multiply-adds a second one core does when its operands never leave registers.
#include <stdio.h>
#include <time.h>

enum { ROUNDS = 20000000, TRIALS = 10 };

#define TWELVE(step) \
  step(0) step(1) step(2) step(3) step(4) step(5) step(6) step(7) step(8) step(9) step(10) step(11)

// Twelve independent sums hide the instruction's latency.
__attribute__((target("avx512f,avx512vnni"))) static double vnni(void) {
#define VNNI(sum) "vpdpbusd %%zmm14, %%zmm15, %%zmm" #sum ";"
  for (int round = 0; round < ROUNDS; round++) __asm__ volatile(TWELVE(VNNI)::);
  return 12.0 * 64 * ROUNDS;
}

// AVX2 has no such instruction. These two stand for it, with the 16-bit sums that the screen uses.
__attribute__((target("avx2"))) static double avx2(void) {
#define AVX2(sum) "vpmaddubsw %%ymm14, %%ymm15, %%ymm13; vpaddw %%ymm13, %%ymm" #sum ", %%ymm" #sum ";"
  for (int round = 0; round < ROUNDS; round++) __asm__ volatile(TWELVE(AVX2)::);
  return 12.0 * 32 * ROUNDS;
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

// `run` is never inlined, so that the loops' registers are theirs to overwrite.
static void report(const char *kernel, double (*volatile run)(void)) {
  double best = 0;
  for (int trial = 0; trial < TRIALS; trial++) {
    double start = now(), products = run(), rate = products / (now() - start);
    if (rate > best) best = rate;
  }
  printf("%s %.0f\n", kernel, best);
}

int main(void) {
  if (__builtin_cpu_supports("avx512vnni")) report("avx512_vnni", vnni);
  if (__builtin_cpu_supports("avx2")) report("avx2", avx2);
}
