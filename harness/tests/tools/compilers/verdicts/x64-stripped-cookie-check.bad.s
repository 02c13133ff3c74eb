# A callee starts like the cookie check, but writes the home area that its caller lacks; stripped DLL.
    .intel_syntax noprefix
    .text
    .globl api
    .seh_proc api
api:
    sub rsp, 24
    .seh_stackalloc 24
    .seh_endprologue
    call check
    nop
    add rsp, 24
    ret
    .seh_endproc
check:
    cmp rcx, [rip + cookie]
    jne 1f
    rol rcx, 16
    test cx, 0xffff
    jne 1f
    mov [rsp + 32], rcx
    ret
1:  jmp [rip + report]
    .data
cookie: .quad 0
report: .quad 0
