/* Frames that make clang use APX in prologs and epilogs. */
extern long long next(long long);
extern void use(void *);

long long pairs(long long a, long long b, long long c) {
    long long d = next(a);
    return d + a + b + c + next(d);
}

long long probed(void) {
    char page[8192];
    use(page);
    return page[1];
}

long long extended(long long a) {
    __asm__ volatile("" ::: "r30", "r31", "rbx");
    return next(a) + 1;
}

double vectors(double a, double b, int n) {
    use(__builtin_alloca(n));
    return a * b;
}

long long exits(long long a, long long b) {
    if (next(a)) return next(b);
    if (next(b + 1)) return next(a + b);
    return a;
}
