// Templates, inline functions and virtual calls, which make COMDAT sections and thunks.

extern "C" int sink(int);
extern "C" void touch(void *);

namespace shapes {

struct Named {
  virtual int name(int length) const { return sink(length) + 1; }
  int id;
};

struct Measured {
  virtual int area(int scale) const = 0;
  int unit;
};

struct Square : Named, Measured {
  int area(int scale) const override;
  int side;
};

int Square::area(int scale) const { return sink(side * scale) + name(side); }

template <typename T, int N> struct Stack {
  __attribute__((noinline)) T top(int depth) {
    T copy[N];
    touch(copy);
    return copy[depth] + static_cast<T>(sink(depth));
  }
};

int uses_templates(int depth) {
  return Stack<int, 4>().top(depth) + static_cast<int>(Stack<double, 700>().top(depth));
}

int calls_virtually(const Square &square, int (Named::*method)(int) const) {
  return square.area(2) + (square.*method)(3);
}

int uses_lambda(int x) {
  auto twice = [&](int y) __attribute__((noinline)) { return sink(x) + sink(y); };
  return twice(1) * twice(2);
}

int makes_square(int side) {
  Square square;
  square.side = side;
  touch(&square);
  return square.unit;
}

} // namespace shapes
