/* Frames of every size and shape. No header is needed. */

extern int sink(int);
extern void touch(void *);
extern double real(double);
extern float single(float);
extern int many(int, int, int, int, int, int, int, int, int, int, int, int);
extern int print(const char *, ...);

#define FRAME(name, size)                                                                          \
  int name(int i) {                                                                                \
    char buffer[size];                                                                             \
    buffer[i] = 1;                                                                                 \
    touch(buffer);                                                                                 \
    return buffer[i + 1];                                                                          \
  }

FRAME(frame_24, 24)
FRAME(frame_96, 96)
FRAME(frame_500, 500)
FRAME(frame_2000, 2000)
FRAME(frame_4000, 4000)
FRAME(frame_5000, 5000)
FRAME(frame_70000, 70000)
FRAME(frame_2m, 2 << 20)

int leaf_with_frame(int i, int j) {
  volatile int table[12];
  for (int k = 0; k < 12; k++) table[k] = k * i;
  return table[j];
}

int uses_alloca(unsigned size) {
  char *memory = __builtin_alloca(size);
  touch(memory);
  return sink(memory[0]) + (int)size;
}

int alloca_in_loop(int count) {
  int sum = 0;
  while (count-- > 0) {
    int *cell = __builtin_alloca(24);
    touch(cell);
    sum += *cell;
  }
  return sum;
}

int variable_array(int rows, int columns) {
  int total = 0;
  for (int row = 0; row < rows; row++) {
    int line[columns];
    touch(line);
    total += line[row];
  }
  return total;
}

int over_aligned(int i) {
  _Alignas(64) char block[128];
  touch(block);
  return block[i];
}

int over_aligned_with_alloca(int size) {
  _Alignas(32) int block[8];
  touch(block);
  touch(__builtin_alloca(size));
  return block[3];
}

int sums_varargs(int count, ...) {
  __builtin_va_list list;
  __builtin_va_start(list, count);
  int sum = 0;
  while (count-- > 0) sum += sink(__builtin_va_arg(list, int));
  __builtin_va_end(list);
  return sum;
}

double leaf_varargs(int first, int second, ...) {
  __builtin_va_list list;
  __builtin_va_start(list, second);
  double value = __builtin_va_arg(list, double);
  __builtin_va_end(list);
  return value + first;
}

int passes_varargs(int i, double d) { return print("%d %f %d %f %d", i, d, i, d, i) + 1; }

int passes_many(int a) { return many(a, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, sink(a)) + a; }

int takes_many(int a, int b, int c, int d, int e, int f, int g, int h, int i, int j) {
  return sink(a + j) + b * c + d * e + f * g + h * i;
}

double keeps_one_double(double x) { return real(x) * x; }

double keeps_many_doubles(double a, double b) {
  double c = real(a), d = real(b), e = real(c), f = real(d), g = real(e), h = real(f);
  double i = real(g), j = real(h), k = real(i);
  return real(k) + a * b + c * d + e * f + g * h + i * j + k;
}

double doubles_and_alloca(double x, int size) {
  touch(__builtin_alloca(size));
  return real(x) * real(x + 1) + x;
}

double doubles_in_large_frame(double x) {
  char buffer[9000];
  touch(buffer);
  return real(x) * real(x + 1) + x;
}

float mixed(float x, int i) { return single(x) * (float)sink(i) + x * (float)i; }

void multiplies(float *restrict out, const float *a, const float *b, int n) {
  for (int i = 0; i < n; i++) out[i] = a[i] * b[i] + a[i];
}

struct record { int fields[9]; };
extern struct record transform(struct record);

struct record by_value(struct record input, int i) {
  input.fields[i] = sink(i);
  return transform(transform(input));
}

int zeroes_a_buffer(int i) {
  int zeros[300] = {0};
  touch(zeros);
  return zeros[i];
}

_Thread_local int per_thread;

int thread_local_value(int i) { return sink(per_thread += i) + i; }

int atomics(int *shared, int i) { return sink(__atomic_fetch_add(shared, i, __ATOMIC_SEQ_CST)) + i; }

void *own_frame(void) {
  sink(0);
  return __builtin_frame_address(0);
}

void *own_return_address(void) {
  sink(0);
  return __builtin_return_address(0);
}
