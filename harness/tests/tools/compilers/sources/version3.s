# The forms of version 3 that clang seldom writes. Only the records matter: the code is never run.
    .intel_syntax noprefix
    .text
    .seh_unwindversion 3

    .seh_proc every_operation
every_operation:
    .seh_pushframe @code
    .seh_pushreg rbp
    push rbp
    .seh_push2regs r30, r31
    push2 r30, r31
    .seh_push2regs r23, r14
    push2p r23, r14
    .seh_stackalloc 0x12345678
    sub rsp, 0x12345678
    .seh_stackalloc 524280
    sub rsp, 524280
    .seh_stackalloc 128
    sub rsp, 128
    .seh_setframe r13, 240
    lea r13, [rsp + 240]
    .seh_savereg r17, 16
    mov [rsp + 16], r17
    .seh_savereg r29, 0x80000
    mov [rsp + 0x80000], r29
    .seh_savexmm xmm7, 32
    movaps [rsp + 32], xmm7
    .seh_savexmm xmm15, 0x100000
    movaps [rsp + 0x100000], xmm15
    .seh_endprologue
    ud2
    .seh_endproc

    .seh_proc long_offsets
long_offsets:
    .seh_handler long_offsets, @unwind, @except
    .seh_pushreg rbx
    push rbx
    .fill 300, 1, 0x90
    .seh_pushreg r20
    push r20
    .seh_endprologue
    .rept 2
    .seh_startepilogue
    .seh_pushreg r20
    pop r20
    .fill 300, 1, 0x90
    .seh_pushreg rbx
    pop rbx
    .seh_endepilogue
    ret
    .endr
    .seh_endproc

    .seh_proc seven_epilogs
seven_epilogs:
    .seh_pushreg rsi
    push rsi
    .seh_endprologue
    .irp gap, 0, 0, 1, 1, 1, 0, 2
    .seh_startepilogue
    .fill \gap, 1, 0x90
    .seh_pushreg rsi
    pop rsi
    .seh_endepilogue
    ret
    .endr
    .seh_splitchained
    .seh_pushreg r16
    push r16
    .seh_endprologue
    .seh_startepilogue
    .seh_pushreg r16
    pop r16
    .seh_pushreg rsi
    pop rsi
    .seh_endepilogue
    jmpabs 0x1122334455
    .seh_endproc

    .seh_proc no_operations
no_operations:
    .seh_endprologue
    ret
    .seh_endproc
