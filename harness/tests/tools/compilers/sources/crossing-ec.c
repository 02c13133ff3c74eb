// The ARM64EC half of a stack that changes architecture at every call.
long long x64_side(long long depth, double weight, int c, int d, int e, int f);

__attribute__((noinline)) static long long ec_leaf(long long value) { return value * value; }

long long ec_side(long long depth, double weight, int c, int d, int e, int f) {
    if (depth == 0) return ec_leaf(c + f) + e;
    volatile char *buffer = __builtin_alloca(64);
    buffer[0] = 1;
    long long inner = x64_side(depth - 1, weight * 2, d, e, f, c);
    __asm__ volatile("mov x19, #1; mov x22, #2; mov x25, #3; mov x26, #4; mov x27, #5; movi v6.16b, #6; movi v15.16b, #7"
                     ::: "x19", "x22", "x25", "x26", "x27", "v6", "v15");
    return inner + depth + (long long)weight + buffer[0];
}
