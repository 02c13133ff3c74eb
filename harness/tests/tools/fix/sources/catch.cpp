// An exception that passes one handler, which runs a destructor, and stops at another.
#include <cstdio>

struct Noisy {
  ~Noisy() { std::printf("cleaned "); }
};

__attribute__((noinline)) static void thrower(int code) { throw code; }

extern "C" __attribute__((noinline)) void cleans(int code) {
  Noisy noisy;
  thrower(code);
}

extern "C" __attribute__((noinline)) int catches(int code) {
  try {
    cleans(code);
  } catch (int caught) {
    return caught;
  }
  return 0;
}

int main(int count, char **) { std::printf("caught %d", catches(count + 6)); }
