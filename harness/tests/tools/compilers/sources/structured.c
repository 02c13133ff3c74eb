/* Structured exception handling: filters, handlers and termination blocks. */

extern int sink(int);

int handles(int x) {
  __try {
    x = sink(x);
  } __except (1) {
    x = -x;
  }
  return x;
}

int filters(int x, int wanted) {
  __try {
    return sink(x);
  } __except (sink(wanted) == (int)_exception_code()) {
    return wanted;
  }
}

int terminates(int x) {
  __try {
    if (sink(x)) __leave;
    x = sink(x + 1);
  } __finally {
    sink(x + _abnormal_termination());
  }
  return x;
}

int nested(int x) {
  __try {
    __try {
      x = sink(x);
    } __finally {
      x = sink(x * 2);
    }
  } __except (sink(x)) {
    x = sink(3);
  }
  return x;
}
