# A vzeroupper stands between the release of the stack and the pops. The frame register still finds
# the frame, so all that shows is a read below SP.
    .intel_syntax noprefix
    .text
    .globl subject
    .seh_proc subject
subject:
    push rbp
    .seh_pushreg rbp
    push rsi
    .seh_pushreg rsi
    sub rsp, 40
    .seh_stackalloc 40
    lea rbp, [rsp + 32]
    .seh_setframe rbp, 32
    .seh_endprologue
    mov rsi, rcx
    call callee
    add rax, rsi
    add rsp, 40
    pop rsi
    vzeroupper
    pop rbp
    ret
    .seh_endproc
