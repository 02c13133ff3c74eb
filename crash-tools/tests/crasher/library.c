/* A DLL in the middle of each stack, with a frame register and saved xmm registers. */
#include "record.h"

__declspec(dllexport) double pass_through(struct record *record, callback next, double weight) {
    NOTE_RETURN_ADDRESS(record);
    volatile char *buffer = __builtin_alloca(record->depth * 100);
    buffer[0] = 1;
    next(record);
    KEEP_FRAME(record);
    return weight * buffer[0];
}
