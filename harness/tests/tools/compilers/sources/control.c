/* Branches, switches, loops and calls of every kind. No header is needed. */

extern int sink(int);
extern int sink2(int, int);
extern void touch(void *);
extern __declspec(dllimport) int imported(int);
extern __declspec(dllimport) int imported_value;
extern __attribute__((noreturn)) void die(const char *);
extern __attribute__((cold)) void complain(int);
extern int counter;

int leaf(int a, int b) { return a * b + (a ^ b); }

void empty(void) {}

int dense_switch(int key, int x) {
  switch (key) {
  case 0: x = sink(x); break;
  case 1: x = sink2(x, 1) + 3; break;
  case 2: x *= 7; /* falls through */
  case 3: x = sink(x + 2) ^ key; break;
  case 4: return x;
  case 5: x = sink(sink(x)); break;
  case 6: die("six");
  case 8: x = sink2(key, x) - x; break;
  default: x = -1;
  }
  return sink(x) + key;
}

int leaf_switch(unsigned char key, int x) {
  switch (key) {
  case 'a': return x + 1;
  case 'b': return x * x;
  case 'c': return x << 3;
  case 'd': return x ^ 0x55;
  case 'e': return -x;
  case 'g': return x & (x - 1);
  default: return 0;
  }
}

int complete_switch(unsigned key, int x) {
  switch (key & 7) {
  case 0: return sink(x) + 1;
  case 1: return sink2(x, x) * 3;
  case 2: return sink(x + 5) - x;
  case 3: return x;
  case 4: return sink(-x) | 4;
  case 5: return sink2(1, x) + x;
  case 6: return sink(x >> 1) ^ x;
  case 7: return sink(7) * x;
  }
  __builtin_unreachable();
}

int sparse_switch(int key) {
  switch (key) {
  case -100: return sink(1) + 1;
  case 7: return sink(2) + 2;
  case 4096: return sink(3) + 3;
  case 1 << 20: return sink(4) + 4;
  }
  return key;
}

int switch_in_loop(const unsigned char *program, int length) {
  int value = 0;
  for (int i = 0; i < length; i++) {
    switch (program[i]) {
    case 0: value += i; break;
    case 1: value = sink(value); continue;
    case 2: value <<= 1; break;
    case 3: value = sink2(value, i); break;
    case 4: return value;
    case 5: i += 2; break;
    }
    counter++;
  }
  return value;
}

int threaded(const unsigned char *program) {
  static void *const steps[] = {&&add, &&call, &&twice, &&done};
  int value = 0;
  goto *steps[*program++ & 3];
add:
  value += 3;
  goto *steps[*program++ & 3];
call:
  value = sink(value);
  goto *steps[*program++ & 3];
twice:
  value *= 2;
  goto *steps[*program++ & 3];
done:
  return value;
}

int early_exit(int *p, int n) {
  if (!p || n < 0) return 0;
  int first = sink(*p), second = sink(n);
  return sink2(first, second) + first * second + *p;
}

int many_registers(int a, int b, int c, int d) {
  int e = sink(a), f = sink(b), g = sink(c), h = sink(d);
  int i = sink(e), j = sink(f), k = sink(g), l = sink(h);
  return sink(a * b + c * d) + e * f + g * h + i * j + k * l + a + b + c + d;
}

int tail_call(int x) { return sink(x + 1); }

int tail_call_after_frame(int x) { return sink2(sink(x), x); }

int tail_call_through_pointer(int (*next)(int), int x) { return next(sink(x) + x); }

int tail_call_of_import(int x) { return imported(imported(x) + imported_value); }

int tail_call_or_return(int x, int y) {
  if (sink(x) > y) return sink(y);
  return y;
}

int never_returns(int x) { die(sink(x) ? "odd" : "even"); }

int may_die(int x) {
  if (sink(x) < 0) die("negative");
  if (x == 13) __builtin_trap();
  return x;
}

void spins(int x) {
  for (;;) x = sink(x);
}

static int __attribute__((noinline)) local_helper(int x, int y) { return sink(x) * y; }

int recursive(int n) { return n < 2 ? local_helper(n, 3) : recursive(n - 1) * recursive(n - 2); }

int chooses(int a, int b, int c) {
  int x = sink(a);
  return sink((x < b ? x : b) + (x > c ? a : c)) + x;
}

int divides(int a, int b) { return sink(a / b) + a % (b | 1); }

long long wide(long long a, long long b) { return sink((int)a) * b + (a >> 7) * (b << 3); }

int weakly_defined(int) __attribute__((weak));
int weakly_defined(int x) { return sink(x) + 9; }
