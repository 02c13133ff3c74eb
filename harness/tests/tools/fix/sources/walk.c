/* Walks the stack from under routine.asm, with the system's own unwinder. */
#include <stdio.h>
#include <windows.h>

extern void with_frame(void (*callback)(void));

static void *return_to_main;

static void walk(void) {
  void *frames[32];
  USHORT count = RtlCaptureStackBackTrace(0, 32, frames, NULL);
  /* The frames are this function, with_frame, outer and main. */
  printf(count > 3 && frames[3] == return_to_main ? "whole" : "broken");
}

__attribute__((noinline)) static int outer(void) {
  return_to_main = __builtin_return_address(0);
  with_frame(walk);
  return 0;
}

int main(void) { return outer(); }
