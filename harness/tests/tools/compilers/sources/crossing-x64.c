// The x64 half of a stack that changes architecture at every call.
long long ec_side(long long depth, double weight, int c, int d, int e, int f);

__attribute__((noinline)) static long long x64_leaf(long long value) { return value * 3; }

long long x64_side(long long depth, double weight, int c, int d, int e, int f) {
    __asm__ volatile("leaq 1(%%rsp), %%rbx; leaq 2(%%rsp), %%rbp; leaq 3(%%rsp), %%rsi; leaq 4(%%rsp), %%rdi;"
                     "leaq 5(%%rsp), %%r12; leaq 6(%%rsp), %%r13; leaq 7(%%rsp), %%r14; leaq 8(%%rsp), %%r15;"
                     "movq %%rbx, %%xmm6; movq %%rbp, %%xmm15"
                     ::: "rbx", "rbp", "rsi", "rdi", "r12", "r13", "r14", "r15", "xmm6", "xmm15");
    return ec_side(depth - 1, weight + 1, d, e, f, c) + x64_leaf(depth) + (long long)weight;
}
