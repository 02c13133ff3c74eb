/* Crashes one thread while another is stopped in a loop, writes two dumps, and prints both threads' records. */
#include <windows.h>

#include <dbghelp.h>
#include <stdio.h>

#include "record.h"

#define FRAME __attribute__((noipa)) static void

__declspec(dllimport) double pass_through(struct record *, callback, double);

static struct record crashing, spinning;
static MINIDUMP_EXCEPTION_INFORMATION crash;
static HANDLE has_crashed;
static volatile int is_spinning;
static int *volatile nowhere;

FRAME fault(struct record *record) {
    NOTE_RETURN_ADDRESS(record);
    *nowhere = 1;
}

FRAME spin(struct record *record) {
    NOTE_RETURN_ADDRESS(record);
    for (;;) is_spinning = 1;
}

FRAME with_large_frame(struct record *record) {
    NOTE_RETURN_ADDRESS(record);
    volatile char buffer[10000];
    buffer[0] = record == &crashing;
    (buffer[0] ? fault : spin)(record);
    KEEP_FRAME(record);
}

FRAME recurse(struct record *record, int times) {
    NOTE_RETURN_ADDRESS(record);
    if (times) recurse(record, times - 1);
    else pass_through(record, with_large_frame, 1.5);
    KEEP_FRAME(record);
}

static DWORD WINAPI start(void *argument) {
    struct record *record = argument;
    NOTE_RETURN_ADDRESS(record);
    recurse(record, record == &crashing ? 3 : 1);
    return KEEP_FRAME(record);
}

static LONG WINAPI on_crash(EXCEPTION_POINTERS *pointers) {
    if (crash.ThreadId) return EXCEPTION_EXECUTE_HANDLER;
    crash.ThreadId = GetCurrentThreadId();
    crash.ExceptionPointers = pointers;
    SetEvent(has_crashed);
    Sleep(INFINITE);
    return EXCEPTION_EXECUTE_HANDLER;
}

static BOOL write_dump(const char *name, MINIDUMP_TYPE type) {
    HANDLE file = CreateFileA(name, GENERIC_WRITE, 0, NULL, CREATE_ALWAYS, 0, NULL);
    HANDLE process = GetCurrentProcess();
    return MiniDumpWriteDump(process, GetCurrentProcessId(), file, type, &crash, NULL, NULL) &&
           CloseHandle(file);
}

static void print(DWORD thread, const struct record *record) {
    printf("%#lx", thread);
    for (int frame = record->depth; frame--;)
        printf(" 0x%016llx", (unsigned long long)record->return_addresses[frame]);
    printf("\n");
}

int main(void) {
    DWORD spinner;
    has_crashed = CreateEventA(NULL, TRUE, FALSE, NULL);
    SetUnhandledExceptionFilter(on_crash);
    HANDLE thread = CreateThread(NULL, 0, start, &spinning, 0, &spinner);
    while (!is_spinning) Sleep(1);
    SuspendThread(thread);
    CreateThread(NULL, 0, start, &crashing, 0, NULL);
    WaitForSingleObject(has_crashed, INFINITE);
    print(crash.ThreadId, &crashing);
    print(spinner, &spinning);
    return !(write_dump("small.dmp", MiniDumpNormal) &&
             write_dump("full.dmp", MiniDumpWithFullMemory));
}
