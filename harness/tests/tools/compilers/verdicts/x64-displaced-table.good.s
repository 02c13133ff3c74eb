# A table is named by where its row 0 would be, and the rows there lead into an instruction; stripped DLL.
    .intel_syntax noprefix
    .text
    .globl api
api:
    tzcnt ecx, ecx
    lea rax, [rip + table - 8]
    movsxd rcx, dword ptr [rax + 4 * rcx]
    add rcx, rax
    jmp rcx
1:  mov eax, 0xc3535353
    ret
2:  xor eax, eax
    ret
    .section .rdata,"dr"
    .long 1b + 1 - (table - 8), 1b + 2 - (table - 8)
table:
    .long 1b - (table - 8), 2b - (table - 8)
