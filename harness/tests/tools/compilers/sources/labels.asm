; NASM gives no symbol a type and keeps every local label, and its author writes the tables.
; With -DWRONG, `sum` describes its two pushes in the wrong order.
default rel
extern sink
global count_bits, sum, dispatch

section .text

count_bits:
    xor eax, eax
.next:
    test rcx, rcx
    jz .done
    lea rdx, [rcx - 1]
    and rcx, rdx
    inc eax
    jmp .next
.done:
    ret

align 16
sum:
    push rbx
.saved_rbx:
    push rsi
.saved_rsi:
    sub rsp, 40
.body:
    mov esi, ecx
    xor ebx, ebx
.loop:
    mov ecx, esi
    call weigh
    add ebx, eax
    dec esi
    jnz .loop
    mov eax, ebx
.leave:
    add rsp, 40
    pop rsi
    pop rbx
    ret
.end:

align 16
weigh:
    sub rsp, 40
.body:
    call sink
    mov ecx, eax
    call square
    add rsp, 40
    ret
.end:

square:
    imul ecx, ecx
    mov eax, ecx
    ret

align 16
dispatch:
    push rbx
.body:
    and ecx, 1
    lea rbx, [.targets]
    jmp [rbx + 8 * rcx]
.even:
    mov eax, [weights]
    jmp .leave
.odd:
    mov eax, [weights + 4]
.leave:
    pop rbx
    ret
.end:

align 8
.targets:
    dq .even, .odd
weights:
    dd 0x53535353, 0xC35B5B5B

%macro entry 1
    dd %1 wrt ..imagebase, %1.end wrt ..imagebase, %1_record wrt ..imagebase
%endmacro

section .pdata rdata align=4
    entry sum
    entry weigh
    entry dispatch

section .xdata rdata align=8
sum_record:
    db 1, sum.body - sum, 3, 0
    db sum.body - sum, 0x42
%ifdef WRONG
    db sum.saved_rsi - sum, 0x30, sum.saved_rbx - sum, 0x60
%else
    db sum.saved_rsi - sum, 0x60, sum.saved_rbx - sum, 0x30
%endif
    dw 0
weigh_record:
    db 1, weigh.body - weigh, 1, 0
    db weigh.body - weigh, 0x42, 0, 0
dispatch_record:
    db 1, dispatch.body - dispatch, 1, 0
    db dispatch.body - dispatch, 0x30, 0, 0
