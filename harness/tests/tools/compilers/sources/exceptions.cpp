// Destructors, catches and rethrows: funclets for the MSVC targets, landing pads for MinGW.

extern int risky(int);
extern double risky_real(double);
extern void touch(void *);

struct Guard {
  explicit Guard(int);
  ~Guard();
  int state;
};

struct Failure {
  int code;
};

int cleans_up(int x) {
  Guard first(x);
  Guard second(risky(x));
  return risky(second.state) + x;
}

int catches(int x) {
  try {
    return risky(x) + 1;
  } catch (const Failure &failure) {
    return failure.code + x;
  } catch (int code) {
    return risky(code);
  } catch (...) {
    return -1;
  }
}

int nests(int x) {
  try {
    Guard guard(x);
    try {
      x = risky(x);
    } catch (const Failure &) {
      Guard inner(risky(x));
      throw;
    }
  } catch (...) {
    x = risky(-x);
  }
  return x;
}

int throws(int x) {
  Guard guard(x);
  if (risky(x)) throw Failure{x};
  return x;
}

double catches_in_loop(double value, int count) {
  for (int i = 0; i < count; i++) {
    try {
      value += risky_real(value);
    } catch (const Failure &failure) {
      if (failure.code) break;
    }
  }
  return value;
}

int catches_with_alloca(int size) {
  void *memory = __builtin_alloca(size);
  try {
    touch(memory);
  } catch (...) {
    return size;
  }
  return 0;
}

int catches_in_large_frame(int i) {
  alignas(32) char buffer[6000];
  try {
    touch(buffer);
  } catch (int code) {
    buffer[i] = static_cast<char>(code);
  }
  return buffer[i];
}

int promises_not_to_throw(int x) noexcept { return risky(x) + 1; }
