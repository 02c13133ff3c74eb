# One right function, and one for each kind of finding that a baseline is likely to hold.
        .intel_syntax noprefix
        .macro proc name
        .p2align 4
        .globl \name
        .seh_proc \name
\name:
        .endm

        proc right
        push rbx
        .seh_pushreg rbx
        .seh_endprologue
        xor ebx, ebx
        pop rbx
        ret
        .seh_endproc

        proc swapped
        push rsi
        .seh_pushreg rdi
        push rdi
        .seh_pushreg rsi
        .seh_endprologue
        xor esi, esi
        xor edi, edi
        pop rdi
        pop rsi
        ret
        .seh_endproc

        proc unsaved
        sub rsp, 8
        .seh_stackalloc 8
        .seh_endprologue
        xor r12d, r12d
        add rsp, 8
        ret
        .seh_endproc

        proc late_epilog
        sub rsp, 40
        .seh_stackalloc 40
        .seh_endprologue
        call right
        add rsp, 40
        xor eax, eax
        ret
        .seh_endproc

        proc misaligned
        sub rsp, 32
        .seh_stackalloc 32
        .seh_endprologue
        call no_entry
        nop
        add rsp, 32
        ret
        .seh_endproc

        .p2align 4
        .globl no_entry
no_entry:
        push rbx
        pop rbx
        ret
